"""An explanation's folder: claiming it, resuming its work, and reading and writing `explain.json`.

To *claim* a folder is to lock it, and to write a hidden *claim file* with the command's config
keys. A *step* is a piece of the work, such as the score without one electrode. Each step's result
is stored at once, so that an interrupted command can resume. The *facts* are the explanation's
numbers, to which `reporting` later adds sentences.

While an explanation is unfinished, its folder holds only hidden files: the claim file and the
finished steps. `explain.json` marks a finished explanation, and records its keys, data and code.
"""

import contextlib
import functools
import inspect
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegemo.analysis.explain.band_power import BAND_POWER_FILE, band_power_table
from eegemo.analysis.explain.facts import EXPLANATION_FORMAT, Facts
from eegemo.analysis.explain.stages import find_facts
from eegemo.analysis.explain.variants import Variants
from eegemo.analysis.step_origin import origin_of_steps
from eegemo.core import output_folder
from eegemo.core.atomic import write_json
from eegemo.core.code_digest import model_code_digest
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError, warn
from eegemo.core.output_folder import FolderError, OutputFolder
from eegemo.core.ownership import package_of
from eegemo.core.user_code import definitions_of
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.resuming.config import with_missing_keys
from eegemo.evaluation.resuming.listing import listed_as_stored
from eegemo.evaluation.runner import run_label
from eegemo.evaluation.source_run import SourceRun
from eegemo.evaluation.steps import Steps
from eegemo.evaluation.workers import Workers
from eegemo.experiment.keys import essential, flatten
from eegemo.experiment.placement import describe_device
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.legacy import is_other_version, modified_since, plugin_files
from eegemo.models.base import Model
from eegemo.models.files import find_model_file
from eegemo.models.recipe import Recipe

EXPLANATION_FILE = "explain.json"


@dataclass(frozen=True, eq=False)
class Explanation:
    """A finished explanation: its folder, and the contents of `explain.json`.

    Examples:
        >>> def best_electrode(found: Explanation) -> str:  # `eegemo.explain_scores` makes one
        ...     return found.results["electrodes"][0]["name"]
    """

    folder: Path
    results: dict[str, Any] = field(repr=False)

    @functools.cached_property
    def facts(self) -> Facts:
        """The typed form of `results`, for eegemo's own code. It may change between releases."""
        return Facts.from_dict(self.results)


@contextlib.contextmanager
def claim_explanation(
    experiment: Experiment, listener: Listener, source: SourceRun | None = None
) -> Iterator["ExplanationTask"]:
    """Get the features, plan the run, and lock its folder until the `with` block ends.

    Args:
        source: The experiment's finished run, if the user has named one.
    """
    label = f"explain-{run_label(experiment)}"
    folder = OutputFolder(experiment.out, output_folder.EXPLANATION, label)
    is_finished = folder.exists and (folder.path / EXPLANATION_FILE).is_file()
    # Only an unfinished explanation must match the keys in its claim file. A finished one may come
    # from a release that wrote no such file, so `load_finished` checks its `explain.json` instead.
    keys_to_match = None if is_finished else _deciding_keys(experiment.to_dict())
    # Refuse a wrong folder now, since the features may take long.
    folder.require_usable(keys_to_match)
    if is_finished and source is None:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # refused later
            stored = json.loads((folder.path / EXPLANATION_FILE).read_text("utf-8"))
            experiment = listed_as_stored(experiment, stored["config"])

    began = time.perf_counter()
    windows = experiment.windows(listener.on_sources)
    planned = plan_run(experiment, windows, feature_seconds=time.perf_counter() - began)
    if source:
        source.require_same(windows, listener)
    with folder.claim(keys_to_match):
        listener.on_folder(folder.path)
        yield ExplanationTask(planned, folder, listener, source)


class ExplanationTask:
    """The explanation of a planned run, in a folder that has been claimed for it."""

    def __init__(
        self,
        planned: PlannedRun,
        folder: OutputFolder,
        listener: Listener,
        source: SourceRun | None = None,
    ) -> None:
        self._source = source
        self._planned = planned
        self._folder = folder
        self._listener = listener
        self._file = folder.path / EXPLANATION_FILE
        self._keys = _deciding_keys(planned.experiment.to_dict())
        self._data_digest = planned.windows.digest()
        self._code_digest = model_code_digest(planned.experiment.model)

    def load_finished(self) -> Explanation | None:
        """Return the explanation that the folder already holds, or None if it holds none.

        Raises:
            FolderError: It is damaged, or is of other keys, other data or other model code.
        """
        if not self._file.is_file():
            return None
        try:
            explanation = self._read()
            facts = explanation.facts
            stored_config = with_missing_keys(self._planned.experiment, facts.config)
            if "test_every_class" in stored_config["split"].keys() - facts.config["split"].keys():
                stored_config["split"]["test_every_class"] = True  # release 0.3's stays finished
            has_same_keys = _deciding_keys(stored_config) == self._keys
            if facts.permutation:  # release 0.3 made no such test, and read no `audit.*` key
                has_same_keys &= stored_config["audit"] == self._planned.experiment.audit.to_dict()
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise self._refusal() from error
        # The stored digest is two digests joined: that of the data, and then that of the code.
        has_same_data = facts.digest.startswith(self._data_digest)
        if facts.format != EXPLANATION_FORMAT or not has_same_keys or not has_same_data:
            raise self._refusal()
        stored_code_digest = facts.digest.removeprefix(self._data_digest)
        self._require_same_model_code(stored_code_digest)
        self._listener.on_note(f"{self._folder.path} already holds this explanation.")
        if not facts.permutation:
            self._listener.on_note(
                "It judged chance by an interval, and did not allow for interpolated electrodes, "
                "so it may disagree with an audit."
            )
        self._complete_band_power()
        return explanation

    def compute_facts(self) -> Facts:
        """Cross-validate the run and its variants, and return the explanation's numbers.

        Steps and folds that an interrupted attempt stored are read, and not computed again.
        """
        experiment = self._planned.experiment
        # A stored step is reused only if its origin (the keys, the data and the code) is the same.
        command_keys = {
            "explain": experiment.explain.to_dict(),
            "audit": experiment.audit.to_dict(),
        }
        origin = origin_of_steps(self._planned, command_keys)
        self._listener.on_note(describe_device(experiment))
        with Workers(experiment, self._folder.path) as workers:
            steps = Steps(self._folder.steps_path, origin, workers)
            steps.tell_of_earlier_work(self._listener)
            assert steps.folder is not None
            store = FoldStore(steps.folder / "folds", self._data_digest, self._code_digest)
            return find_facts(self._planned, steps, store, self._listener, self._source)

    def save(self, facts: Facts) -> Explanation:
        """Write `explain.json` and the band power. Return them as any later command would."""
        write_json(self._file, facts.to_dict())
        self._complete_band_power()  # only a finished explanation's folder may hold such a file
        return self._read()

    def _complete_band_power(self) -> None:
        """Write the table of band power, unless it is there or the data have no signal."""
        file = self._folder.path / BAND_POWER_FILE
        variants = Variants(self._planned.experiment, self._planned.windows)
        if file.exists() or not variants.has_signal:
            return
        try:
            write_csv(file, band_power_table(variants))
        except UserError as error:
            warn(f"{BAND_POWER_FILE} was not written. {error}")

    def _read(self) -> Explanation:
        """Open `explain.json`."""
        return Explanation(self._folder.path, json.loads(self._file.read_text("utf-8")))

    def _require_same_model_code(self, stored_digest: str) -> None:
        """Refuse a finished explanation if the user's model has changed since.

        A code digest also covers the versions of eegemo, Python and the libraries. After an upgrade
        it differs even for an unchanged model. The model then counts as changed only if one of the
        user's files is newer than `explain.json`.
        """
        if stored_digest == self._code_digest:
            return
        if not is_other_version(stored_digest, self._code_digest):
            raise self._refusal()

        model = self._planned.experiment.model
        user_files = _user_files(model)
        if modified_since(user_files, self._file.stat().st_mtime):
            raise self._refusal()
        made_under = (
            f"The explanation in {self._folder.path} was made under another version of eegemo, "
            "Python or a library"
        )
        if user_files:
            warn(
                f"{made_under}, so a change to the code of model={model.name} since then may go "
                "unnoticed. If you have edited it, choose another out."
            )
        else:
            self._listener.on_note(f"{made_under}. To explain anew, choose another out.")

    def _refusal(self) -> FolderError:
        """Return the error for a folder that holds another explanation."""
        return FolderError(
            f"out={self._folder.path} holds an explanation of other keys, data or code. "
            "Choose a new folder."
        )


def _deciding_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the dotted keys that can change an explanation, with their values as JSON has them."""
    keys = essential(config) | flatten(config["explain"], "explain.")
    return json.loads(json.dumps(keys))


def _user_files(model: Model) -> list[Path]:
    """Return the files outside eegemo that decide a model: its code, and any initial weights.

    Code without a file, such as a notebook's, gives a path that does not exist. The list is then
    not empty, so the caller still warns that a change to the user's code may go unnoticed.
    """
    files = plugin_files([model])
    for definition in definitions_of(model.named_code()):
        if package_of(definition.__module__) != "eegemo":
            file = getattr(inspect.getmodule(definition), "__file__", None)
            files.append(Path(file or definition.__name__))
    if isinstance(model, Recipe) and model.initial_file:
        files.append(find_model_file(model.initial_file))
    return files
