"""What `eegemo info` prints for a study: a known data set, BIDS, a manifest or a folder.

For a user's own study it ends with a command to train, but only where the labels leave no doubt.
Otherwise it lists the keys that could give the labels.

A *fact* is one line of the output, such as `Rate: 128 Hz`. A `Reading` holds the flags that tell
how to read a recording, such as `--sfreq`. A *marker* is a labelled moment in a recording.
"""

import contextlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegemo.analysis.bids_study import BidsStudy
from eegemo.cli.info_epochs import epoch_facts, keys_for_epochs, metadata_advice
from eegemo.cli.info_states import find_state_column
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import shell_line
from eegemo.core.text import listed, natural_key
from eegemo.data.cache_folder import cache_usage
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.bids.survey import keys_for_markers
from eegemo.datasets.cells import KEYS, LABEL
from eegemo.datasets.feature_table.files import TABLE_ENDINGS
from eegemo.datasets.folder import recordings_under
from eegemo.datasets.join import read_label_table
from eegemo.datasets.manifest import Manifest
from eegemo.datasets.path_pattern import PathPattern, propose_pattern
from eegemo.datasets.publishes_features import FEATURE_KEYS, PublishesFeatures
from eegemo.datasets.recognition import read_all
from eegemo.datasets.schedule_table import read_schedule
from eegemo.io.epochs import Epochs
from eegemo.reporting.bids_wording import describe_bids
from eegemo.reporting.facts import MAX_MARKERS, count_and_names, fact_block, tallied
from eegemo.reporting.suggestions import (
    CHOOSE_EVENTS,
    USE_LATER_EVENTS,
    override,
    reading_overrides,
    suggest_checking,
    suggest_training,
)

# These two keep each of a folder's facts to a line or two.
_MAX_VALUES_NAMED = 12
_MAX_PATHS_NAMED = 5
# A larger file is more likely a recording than a table of labels.
_MAX_TABLE_BYTES = 100_000

_JOIN_A_TABLE = "dataset.labels=TABLE is joined by subject, session, trial, stimulus or event"


def show_dataset(dataset: Dataset, sources: list[Source], trials: list[Trial]) -> None:
    """Print a data set's facts. `trials` are a manifest's trials, or else the first file's."""
    subjects = list(dict.fromkeys(source.subject for source in sources))
    published = dataset.published if isinstance(dataset, PublishesFeatures) else None
    facts: dict[str, object] = {
        "Subjects": count_and_names(subjects),
        "Recordings": len(sources),
        "Labels": dataset.label_rule(),
    }
    if trials:
        topic = "Trials" if dataset.name == "manifest" else "First file"
        first_trial = trials[0]
        facts[topic] = _describe_trials(dataset, trials)
        facts["Split by"] = dataset.defaults().split_unit
        if published:
            facts["Features"] = f"the publisher's, in windows of {1 / first_trial.signal.sfreq:g} s"
        else:
            facts["Rate"] = f"{first_trial.signal.sfreq:g} Hz"
        facts["Channels"] = count_and_names(first_trial.signal.channels)
        facts["Baseline"] = "yes" if first_trial.baseline else "no"
    facts["Cache"] = cache_usage()
    keys = [f"dataset={dataset.name}", override("dataset.root", dataset.root)]
    if published:
        keys += [*FEATURE_KEYS, f"feature.variable={published}"]
    print(fact_block(shell_line(keys), facts))


def _describe_trials(dataset: Dataset, trials: Sequence[Trial]) -> str:
    """Return a text such as "joy 4, sad 3; 20–60 s each"."""
    n_trials: Counter[str | None] = Counter()
    for trial in trials:
        with contextlib.suppress(UnlabelledTrialError):
            n_trials[dataset.class_of(trial.label, trial.ratings)] += 1
    counts = ", ".join(f"{name} {count}" for name, count in n_trials.items() if name)
    seconds = [trial.signal.n_samples / trial.signal.sfreq for trial in trials]
    shortest = f"{min(seconds):.0f}"
    longest = f"{max(seconds):.0f}"
    lengths = shortest if shortest == longest else f"{shortest}–{longest}"
    return f"{counts}; {lengths} s each"


def show_bids(root: Path, reading: Reading) -> None:
    """Print a BIDS study's recordings and events, and where its labels could come from."""
    for block in describe_bids(BidsStudy(root, reading)):
        print(block)


def show_manifest(path: Path, reading: Reading) -> None:
    """Print a manifest's trials, or its markers and columns if it has no labels yet."""
    reading_keys = {key: value for key, value in reading._asdict().items() if value is not None}
    manifest = Manifest.parse({"root": path, **reading_keys}, "dataset")
    rows = manifest.rows()
    # Valence is the rating that gives the classes by default.
    if any(row.label or "valence" in row.columns for row in rows):
        sources = manifest.sources()
        show_dataset(manifest, sources, read_all(manifest, sources))
        return

    markers_of_rows = manifest.markers_of(rows)
    marker_counts: Counter[str] = Counter()
    for markers in markers_of_rows:
        marker_counts.update(marker.label for marker in markers)
    columns: list[str] = []
    for row in rows:
        columns += [name for name in row.columns if name not in KEYS and name not in columns]
    subjects = list(dict.fromkeys(row.subject for row in rows))
    facts = {
        "Subjects": count_and_names(subjects),
        "Rows": len(rows),
        "Markers": tallied(marker_counts, MAX_MARKERS) or "none",
        "Columns": ", ".join(columns),
    }
    epochs = _inspect_first_file(rows[0].path, reading).epochs
    if epochs:
        facts["First file"] = epochs.describe()
    print(fact_block(f"{path}: a manifest with no label column", facts))

    overrides = ["dataset=manifest", override("dataset.root", path), *reading_overrides(reading)]
    trial_keys = None if "events" in columns else keys_for_markers(markers_of_rows)
    if epochs:
        trial_keys = keys_for_epochs(epochs)
    if trial_keys or (epochs and trial_keys is not None):
        print(suggest_training([*overrides, *trial_keys], len(subjects)))
        return
    label_sources = {
        "Markers": CHOOSE_EVENTS if marker_counts else None,
        "Later markers": USE_LATER_EVENTS if marker_counts else None,
        "Metadata": metadata_advice(epochs),
        "A column": "name it label, or choose it with dataset.target",
        "Your table": _JOIN_A_TABLE,
    }
    print(fact_block("Labels can come from:", label_sources))
    print(suggest_checking(overrides))


def show_folder(root: Path, reading: Reading) -> None:
    """Print a folder's recordings, the pattern that their paths seem to follow, and one file."""
    paths, _ = recordings_under(root)
    if not paths:
        raise UserError(
            f"{root} is neither a run folder nor a known data set nor in BIDS, and holds no "
            "recording. For a sweep, use `eegemo report`."
        )
    proposal = propose_pattern(paths)
    matches = _match_paths(paths, PathPattern(proposal or "**/*"))
    label_table = _label_table_among(root, matches.unmatched)
    if label_table:
        matches.unmatched.remove(label_table)
    example = matches.matched[0] if matches.matched else paths[0]
    first_file = _inspect_first_file(root / example, reading)

    facts = {"Files": f"{len(paths):,}, such as {example}"}
    if proposal:
        facts["Pattern"] = f"{proposal} (a proposal: check what each name stands for)"
    facts |= _match_facts(matches)
    if label_table:
        facts["Table of labels"] = f"{label_table}, it seems"
    facts |= first_file.facts
    print(fact_block(f"{root}: a folder of recordings", facts))

    overrides = ["dataset=folder", override("dataset.root", root)]
    if proposal:
        overrides.append(override("dataset.pattern", proposal))
    overrides += reading_overrides(reading)
    paths_have_labels = LABEL in matches.values
    if paths_have_labels and first_file.was_read:
        print(suggest_training(overrides, n_subjects=len(matches.values["subject"])))
        return
    epoch_keys = keys_for_epochs(first_file.epochs)
    if proposal and epoch_keys is not None:
        print(suggest_training([*overrides, *epoch_keys], len(matches.values["subject"])))
        return
    if label_table and not paths_have_labels:
        overrides.append(override("dataset.labels", root / label_table))
        print(f"To see the trials that it gives:\n  {shell_line(['eegemo', 'check', *overrides])}")
        return
    if not paths_have_labels:
        states = find_state_column(root / example, reading)
        if states:
            overrides.append(states.key)
        label_sources = {
            "A column": states.describe() if states else None,
            "Paths": "write {subject} and {label} in dataset.pattern where the paths have them",
            "Markers": CHOOSE_EVENTS if first_file.has_markers else None,
            "Metadata": metadata_advice(first_file.epochs),
            "Your table": _JOIN_A_TABLE,
            "A schedule": "dataset.labels=TABLE with start, end and label cuts every recording",
        }
        print(fact_block("Labels can come from:", label_sources))
    print(suggest_checking(overrides))


def _label_table_among(root: Path, paths: Sequence[str]) -> str | None:
    """Return the first of these files that reads as a schedule, or as a table of labels."""
    for name in paths[:_MAX_PATHS_NAMED]:
        path = root / name
        if path.suffix.lower() not in TABLE_ENDINGS or path.stat().st_size > _MAX_TABLE_BYTES:
            continue
        with contextlib.suppress(UserError):
            schedule = read_schedule(path, None)
            if (schedule and schedule.has_ends) or LABEL in read_label_table(path, None).columns:
                return name
    return None


class _Matches(NamedTuple):
    """The result of matching paths to a pattern such as `{subject}/{label}.edf`.

    Attributes:
        values: For each {name} of the pattern, how often each of its values occurs.
    """

    matched: list[str]
    unmatched: list[str]
    values: dict[str, Counter[str]]


def _match_paths(paths: Sequence[str], pattern: PathPattern) -> _Matches:
    """Sort the paths by whether they fit the pattern, and count the values of its {names}."""
    matches = _Matches([], [], {name: Counter() for name in pattern.names})
    for path in paths:
        fields = pattern.match(path)
        if fields is None:
            matches.unmatched.append(path)
            continue
        matches.matched.append(path)
        for name, counts in matches.values.items():
            counts[fields[name]] += 1
    return matches


def _match_facts(matches: _Matches) -> dict[str, str]:
    """Return a fact for each {name} of a pattern, and one for the paths that do not fit it."""
    facts = {}
    for name, counts in matches.values.items():
        placeholder = "{" + name + "}"
        if name == LABEL:
            facts[placeholder] = tallied(counts)
        else:
            values = listed(sorted(counts, key=natural_key), _MAX_VALUES_NAMED)
            facts[placeholder] = f"{len(counts)} ({values})"
    if matches.unmatched:
        examples = listed(matches.unmatched, _MAX_PATHS_NAMED)
        facts["Not matched"] = f"{len(matches.unmatched):,} ({examples})"
    return facts


class _FirstFile(NamedTuple):
    """What was found in one recording of a folder, which stands for all its recordings."""

    facts: dict[str, str]
    was_read: bool
    has_markers: bool
    epochs: Epochs | None = None


def _inspect_first_file(path: Path, reading: Reading) -> _FirstFile:
    """Open a recording, and return its facts. If that fails, the error is its only fact."""
    try:
        with collect_warnings():
            signal = reading.open(path)
    except UserError as error:
        return _FirstFile({"First file": str(error)}, was_read=False, has_markers=False)
    markers = Counter(signal.events["label"])
    facts = {
        "First file": f"{signal.n_samples / signal.sfreq:.1f} s at {signal.sfreq:g} Hz",
        "Its channels": count_and_names(signal.channels),
        "Its markers": tallied(markers, MAX_MARKERS),
    }
    if signal.epochs:
        facts |= epoch_facts(signal.epochs)
    return _FirstFile(facts, was_read=True, has_markers=bool(markers), epochs=signal.epochs)
