"""What a saved model records of its training data, and finding those data again in a test set.

The record holds paths and signals only as digests, since models get shared.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from eegemo.core.errors import collect_warnings
from eegemo.core.ownership import is_plugin
from eegemo.data.identity import file_id
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.datasets.memory import InMemory
from eegemo.legacy import CLASS_BY_STIMULUS
from eegemo.splits.design import Design
from eegemo.splits.grouping import TRIAL_KEY

# The name of one of these data sets does not say whose recordings it holds.
OPEN_ENDED = ("manifest", "bids", "folder", "memory", "simulated")
_FILE_KEYS = {"format", "ratings_file", "labels"}  # these find files, and decide no rule
_FEWEST_LANDMARKS = 2  # of a subject, so that no chance match marks a score as leaky
_SMALLEST_RECORDING = 4096  # bytes


def study_id(dataset: Dataset) -> str:
    """Identify the study within which a subject's name always means the same subject.

    A public data set is one study wherever it lies. Otherwise a folder, or a `Trials`, is one.
    """
    if dataset.name not in OPEN_ENDED:
        return dataset.name
    if isinstance(dataset, InMemory):
        return _digest(repr(dataset.find_sources()))
    if dataset.root is None:
        return f"{dataset.name}-{getattr(dataset, 'seed', '')}"
    root = dataset.root.resolve()
    return _digest(str(root if root.is_dir() else root.parent))


def recording_ids(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each id by which a trial is known: of its samples, and of its file's path."""
    trials = table.drop_duplicates(TRIAL_KEY)
    ids = (trials["recording"].map(_digest, na_action="ignore"), trials["fingerprint"])
    return pd.concat([trials[TRIAL_KEY].assign(id=column) for column in ids]).dropna(subset="id")


def _landmark_ids(table: pd.DataFrame) -> pd.DataFrame:
    trials = table.drop_duplicates(TRIAL_KEY)
    return trials[TRIAL_KEY].assign(id=trials["landmarks"].str.split()).explode("id").dropna()


def _own_files(dataset: Dataset) -> dict[str, list[Path]]:
    """Each subject's recordings: the larger files that no other subject's trials depend on."""
    if isinstance(dataset, InMemory):
        return {}
    with collect_warnings():  # they were given when the data were read
        sources = dataset.find_sources()
    subjects = defaultdict(set)
    files: dict[str, list[Path]] = defaultdict(list)
    for source in sources:
        for file in source.files:
            subjects[Path(file)].add(source.subject)
    for source in sources:
        own = [path for path in map(Path, source.files) if len(subjects[path]) == 1]
        sizes = {path: path.stat().st_size for path in own if path.is_file()}
        # Tables of labels or electrodes are often the same in other studies, and far smaller.
        least = max([_SMALLEST_RECORDING, *(size / 10 for size in sizes.values())])
        files[source.subject] += [path for path, size in sizes.items() if size >= least]
    return files


def describe_training_data(
    dataset: Dataset, table: pd.DataFrame, trained: pd.DataFrame, adapted: pd.DataFrame
) -> dict[str, Any]:
    """The `training_data` of a model's `about`.

    Args:
        dataset: The data set that the model was trained on.
        table: All the windows of that data set.
        trained: The rows that it was trained on.
        adapted: The rows that it saw without their labels.
    """
    files = _own_files(dataset)
    used = (path for subject in trained["subject"].unique() for path in files.get(subject, ()))
    return {
        "study": study_id(dataset),
        "recordings": sorted(set(recording_ids(trained)["id"])),
        "files": sorted(set(map(file_id, used))),
        "landmarks": " ".join(sorted(set(_landmark_ids(trained)["id"]))),
        "adapted_to": sorted({*recording_ids(adapted)["id"], *_landmark_ids(adapted)["id"]}),
        "label_keys": _label_keys(dataset),
        "stimuli": sorted(set(trained["stimulus"].dropna())),
        "stimuli_fix_label": Design(table).stimuli_fix_label,
    }


def _label_keys(dataset: Dataset) -> dict[str, Any]:
    """The `dataset.*` keys that decide the classes: those of its own that reading ignores."""
    names = dataset.keys_outside_cache - Dataset.keys_outside_cache - _FILE_KEYS
    return {key: value for key, value in dataset.to_dict().items() if key in names}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


Names = Literal["auto", "same", "different"]  # whether a name means the same subject in both


@dataclass(frozen=True)
class Overlap:
    """What a saved model's training data and the test data have in common.

    Attributes:
        subjects: The test subjects whom the model was trained on, by their names in the test. They
            are known by their samples, their files or, within one study, their names.
        trials: The test trials whose samples or file it was trained on.
        namesakes: Subjects who only share a name with someone in training, and count as new.
        assumed: `subjects` were matched by name, though nothing shows that the study is the same.
        stimuli: Whether it was trained on stimuli of the test that fix the class.
        adapted: Whether it was adapted to some of these recordings, without their labels.
    """

    subjects: list[str]
    trials: list[dict[str, Any]]
    namesakes: list[str]
    assumed: bool
    stimuli: bool
    adapted: bool

    def leak(self) -> str | None:
        """A sentence that names the subjects and the recordings, if there are any."""
        if not self.subjects:
            return None
        text = f"The model was trained on these subjects: {', '.join(self.subjects)}."
        if self.trials:
            listed = [
                f"subject {t['subject']}, session {t['session']}, trial {t['trial']}"
                + (f" ({t['recording']})" if t["recording"] else "")
                for t in self.trials[:3]
            ]
            more = "; results.json lists the rest" * (len(self.trials) > len(listed))
            text += (
                f" It has seen the recordings of {len(self.trials)} of their trials: "
                f"{'; '.join(listed)}{more}."
            )
        if self.assumed:
            text += " Only their names say so. If they are other subjects, add --people different."
        return f"{text} Choose the others with dataset.subjects."

    def doubt(self) -> str | None:
        """A sentence on subjects who may be the same and were taken to be new."""
        if not self.namesakes:
            return None
        return (
            f"The model was trained on subjects named {', '.join(self.namesakes)} too, in other "
            "data, so these count as new. If they are the same subjects, add --people same."
        )


def find_overlap(
    about: Mapping[str, Any], dataset: Dataset, windows: Windows, names: Names = "auto"
) -> Overlap:
    """Compare a model's `about` with the windows that it is to be tested on.

    A fine-tuned model has also seen whatever the models that it started from were trained on.
    """
    lineage = [about, *about.get("pretraining", [])]
    found = [_overlap_of_one(each, dataset, windows, names) for each in lineage]
    subjects = list(dict.fromkeys(name for each in found for name in each.subjects))
    namesakes = dict.fromkeys(name for each in found for name in each.namesakes)
    return Overlap(
        subjects,
        trials=list({str(trial): trial for each in found for trial in each.trials}.values()),
        namesakes=[name for name in namesakes if name not in subjects],
        assumed=any(each.assumed for each in found),
        stimuli=any(each.stimuli for each in found),
        adapted=any(each.adapted for each in found),
    )


def _overlap_of_one(
    about: Mapping[str, Any], dataset: Dataset, windows: Windows, names: Names
) -> Overlap:
    table, stored = windows.table, about.get("training_data")
    ids, marks = recording_ids(table), _landmark_ids(table)
    seen, recognised = _recognise(stored or {}, dataset, ids, marks)
    everyone = list(table["subject"].unique())
    named_alike = [subject for subject in everyone if subject in about["subjects"]]
    if stored:
        # A recording found under its own name shows that the study was only moved or copied.
        known = stored["study"] == study_id(dataset) or not recognised.isdisjoint(named_alike)
    else:  # format 1 has only names
        known = about["dataset"] == dataset.name
    same_study = known if names == "auto" else names == "same"
    met = recognised | set(named_alike if same_study else [])
    # Two public data sets never share subjects, whatever they call them.
    in_doubt = names == "auto" and not {about["dataset"], dataset.name} <= _public()
    in_doubt &= "simulated" not in (about["dataset"], dataset.name)
    trials = windows.trials().merge(seen[TRIAL_KEY])[[*TRIAL_KEY, "recording"]].astype(object)
    return Overlap(
        subjects=[subject for subject in everyone if subject in met],
        trials=trials.where(trials.notna(), None).to_dict("records"),
        namesakes=[subject for subject in named_alike if in_doubt and subject not in met],
        assumed=names == "auto" and not stored and dataset.name in OPEN_ENDED,
        stimuli=_shares_stimuli(about, table, known or same_study),
        adapted=not {*ids["id"], *marks["id"]}.isdisjoint((stored or {}).get("adapted_to", [])),
    )


def _public() -> set[str]:
    """The built-in data sets whose name says whose recordings they hold. A plugin's may not."""
    own = (name for name in Dataset.names() if name not in OPEN_ENDED)
    return {name for name in own if not is_plugin(Dataset.lookup(name))}


def _recognise(
    stored: Mapping[str, Any], dataset: Dataset, ids: pd.DataFrame, marks: pd.DataFrame
) -> tuple[pd.DataFrame, set[str]]:
    """Return the trials whose samples or path a model has seen, and the subjects whom it has."""
    marks = marks[marks["id"].isin(stored.get("landmarks", "").split())]
    marks = marks[marks.groupby("subject")["id"].transform("nunique") >= _FEWEST_LANDMARKS]
    seen = pd.concat([ids[ids["id"].isin(stored.get("recordings", []))], marks])
    known = {*stored.get("files", []), *stored.get("recordings", [])}
    by_file = {
        subject
        for subject, paths in _own_files(dataset).items()
        if any(known & {file_id(path), _digest(str(path.resolve()))} for path in paths)
    }
    return seen.drop_duplicates(TRIAL_KEY), {*seen["subject"], *by_file}


def _shares_stimuli(about: Mapping[str, Any], table: pd.DataFrame, same_study: bool) -> bool:
    if not (stored := about.get("training_data")):
        return same_study and (
            about["dataset"] in CLASS_BY_STIMULUS or Design(table).stimuli_fix_label
        )
    shared = set(table["stimulus"].dropna()) & set(stored["stimuli"])
    # Between studies, a number names no particular clip, but a title does.
    if not same_study:
        shared = {name for name in shared if any(map(str.isalpha, name))}
    return bool(shared) and (stored["stimuli_fix_label"] or Design(table).stimuli_fix_label)
