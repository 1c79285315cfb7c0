"""Checking that the work in a run folder came from the same data and the same model code.

Each stored fold records its *origin*: a digest (a checksum) of the data and a digest of the code.
For work that this installation did, equal digests settle the question.

After an upgrade the digests may differ in any case: the features by rounding, and the code digest
in its prefix, which stands for eegemo and the libraries. The run then resumes if its trials are the
same and no data file is newer than the run. The user is told what cannot be checked.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.code_digest import installed_versions, is_same_user_code
from eegemo.core.errors import warn
from eegemo.core.output_folder import FolderError
from eegemo.evaluation.fold_store import Origin
from eegemo.experiment.settings import Experiment
from eegemo.legacy import is_other_version, modified_since, plugin_files
from eegemo.models.base import Model

# The versions of eegemo, Python and the libraries with which the run began.
VERSIONS = "cells/versions.json"
# A data digest begins with the checksum of the features. The rest describes the trials.
_FEATURE_DIGITS = 8


@dataclass(frozen=True)
class EarlierWork:
    """What earlier attempts left in a run folder.

    Attributes:
        origins: For each finished fold and checkpoint, what it came from.
        finished_digest: The data digest in `results.json`, or None if the run is unfinished.
        began: The POSIX time of the oldest of those files.
    """

    folder: Path
    origins: Mapping[Path, Origin]
    finished_digest: str | None
    began: float

    def require_origin(
        self, experiment: Experiment, wanted: Origin, on_note: Callable[[str], None]
    ) -> None:
        """Refuse work that came from other data or other model code than `wanted`."""
        assert wanted.code is not None
        other_version_origins = self._origins_of_other_versions(wanted.code)
        self._require_same_data(experiment, wanted.data, other_version_origins, on_note)
        if self.finished_digest is None:
            self.require_same_code(wanted.code)
        if edited_code := self._describe_edited_code(wanted.code):
            # A finished run trains nothing more, so it can be shown.
            warn(
                f"{edited_code} has changed since {self.folder} was made, and these are its old "
                "results. Choose another out to train again."
            )
        elif other_version_origins:
            has_same_user_code = all(
                is_same_user_code(origin.code, wanted.code) for origin in other_version_origins
            )
            self._tell_of_upgrade(experiment.model, has_same_user_code, on_note)

    def require_same_code(self, code_digest: str) -> None:
        """Refuse to add work of this model code to work whose code has been edited since."""
        if edited_code := self._describe_edited_code(code_digest):
            raise FolderError(
                f"{edited_code} has changed since the run in {self.folder} began, so its score "
                "would blend two models. Undo the change, or choose another out."
            )

    def has_other_model_code(self, code_digest: str) -> bool:
        """Whether the user's code of the model was edited since this work."""
        return any(
            origin.code != code_digest and not is_other_version(origin.code, code_digest)
            for origin in self.origins.values()
        )

    def _describe_edited_code(self, code_digest: str) -> str | None:
        """Say whose code was edited since this work, or return None. An upgrade is not an edit."""
        if self.has_other_model_code(code_digest):
            return "The model's code"
        was_upgraded = self._stored_versions() != installed_versions()
        if self._origins_of_other_versions(code_digest) and not was_upgraded:
            return "eegemo's own code"
        return None

    def _origins_of_other_versions(self, code_digest: str) -> list[Origin]:
        """Return the origins that had other code of eegemo's, or other libraries."""
        origins = self.origins.values()
        return [origin for origin in origins if is_other_version(origin.code, code_digest)]

    def _require_same_data(
        self,
        experiment: Experiment,
        wanted_digest: str,
        other_version_origins: list[Origin],
        on_note: Callable[[str], None],
    ) -> None:
        """Refuse other trials, and other features unless another version's rounding explains them.

        An earlier release stored fewer checksums, so a stored digest is compared as a prefix.
        """
        if self.finished_digest is None:
            digests = {origin.data for origin in self.origins.values()}
        else:
            digests = {self.finished_digest}
        differing = {digest for digest in digests if not wanted_digest.startswith(digest)}
        may_be_rounded = {origin.data for origin in other_version_origins}
        for digest in differing:
            # A digest begins with the features' checksum. The digits after it describe the trials.
            has_same_trials = wanted_digest[_FEATURE_DIGITS:].startswith(digest[_FEATURE_DIGITS:])
            if not has_same_trials or digest not in may_be_rounded:
                raise self._other_data_error()
        if any(len(digest) < len(wanted_digest) for digest in digests):  # from an earlier release
            self._warn_of_newer_tables(experiment)
        if differing:
            self._require_untouched_files(experiment, on_note)

    def _require_untouched_files(
        self, experiment: Experiment, on_note: Callable[[str], None]
    ) -> None:
        """Refuse the work if a data or plugin file was modified after the run began.

        Another version's features differ by rounding, so their checksums cannot be compared.
        """
        plugins = plugin_files([experiment.dataset, *experiment.feature.parts()])
        if modified_since([*_data_files(experiment), *plugins], self.began):
            raise self._other_data_error()
        # A plugin's features may depend on files that eegemo does not know of.
        tell = warn if plugins else on_note
        tell(
            f"The run in {self.folder} began under another version of eegemo or Python, and its "
            "features differ from today's. That is taken to be rounding, since no data or plugin "
            "file is newer than the run. If you have changed any, choose another out."
        )

    def _warn_of_newer_tables(self, experiment: Experiment) -> None:
        """Warn if a data file or the manifest was modified after the run began.

        An earlier release kept no checksum of the trials' order, so only the files' times can show
        that the order has changed.
        """
        files = _data_files(experiment)
        root = experiment.dataset.root
        if root and root.is_file():  # it is a manifest
            files.append(root)
        if newer := modified_since(files, self.began):
            warn(
                f"{newer[0]} is newer than the run in {self.folder}, whose release did not record "
                "the trials' order. If you have added or corrected it, as in a column `position`, "
                "these results do not follow that: choose another out."
            )

    def _tell_of_upgrade(
        self, model: Model, has_same_user_code: bool, on_note: Callable[[str], None]
    ) -> None:
        """Tell the user that the kept folds come from other versions of the software.

        It is a warning, and not just a note, if an edit of the user's model code could go
        unnoticed.
        """
        began_under = (
            f"The run in {self.folder} began under another version of eegemo, Python or a library"
        )
        plugins = plugin_files([model])
        has_user_code = bool(plugins or model.named_code())
        if has_same_user_code or not has_user_code:
            on_note(
                f"{began_under}. Its finished folds are kept, and may differ slightly from "
                "today's. To train them all anew, choose another out."
            )
            return
        # A newer file is not refused, because reinstalling a plugin also renews its files.
        newer = modified_since(plugins, self.began)
        evidence = f" {newer[0]} is newer than the run." if newer else ""
        warn(
            f"{began_under}, so a change to the code of model={model.name} since then cannot be "
            f"detected.{evidence} If you have edited it, choose another out."
        )

    def _stored_versions(self) -> object:
        """Return the versions with which the run began, or None if its release kept none."""
        try:
            return json.loads((self.folder / VERSIONS).read_text("utf-8"))
        except (OSError, ValueError):
            return None

    def _other_data_error(self) -> FolderError:
        """Return the error that refuses work that was done on other data or features."""
        return FolderError(
            f"The data or their features have changed since the run in {self.folder} began. "
            "Choose another out."
        )


def _data_files(experiment: Experiment) -> list[Path]:
    """Return every file that the experiment's data set reads its sources from."""
    return [Path(file) for source in experiment.dataset.sources() for file in source.files]
