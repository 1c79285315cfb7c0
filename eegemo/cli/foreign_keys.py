"""Keys that one model or feature has and another lacks, where jobs of several share their words.

A key is *foreign* to a job whose model or feature does not have it, as `model.epochs` is to an SVM.
"""

from collections.abc import Sequence
from dataclasses import replace

from eegemo.cli.hydra import Composed, compose
from eegemo.cli.overrides import key_of
from eegemo.core.errors import UserError
from eegemo.core.registry import Component

# These groups decide which data set, feature and model a job has.
_CHOOSING_GROUPS = ("experiment", "dataset", "feature", "model")


class Choices:
    """Finds out which model, feature or data set a job's words choose, before they are checked."""

    def __init__(self, shared: Composed) -> None:
        self._request = replace(shared.request, multirun=False)
        self._composed: dict[tuple[str, ...], Composed] = {}

    def name(self, group: str, words: Sequence[str]) -> str | None:
        """Return the name of the group's member, or None if the job will be refused anyway."""
        group_words = tuple(word for word in words if key_of(word) in _CHOOSING_GROUPS)
        try:
            if group_words not in self._composed:
                self._composed[group_words] = compose(replace(self._request, overrides=group_words))
            return str(self._composed[group_words].select(f"{group}.name"))
        except UserError:
            return None

    def fields(self, base: type[Component], words: Sequence[str]) -> set[str]:
        """Return the names of the keys that the chosen model or feature has."""
        try:
            return set(base.lookup(self.name(base.group, words) or "").model_fields)
        except UserError:  # the job itself is refused for it later
            return set()


def field_set_by(word: str, group: str) -> str | None:
    """Return `lr` for `model.lr=0.1`, and None for a word that sets no key of this group."""
    word_group, _, subkey = key_of(word).partition(".")
    if word_group != group:
        return None
    return subkey.partition(".")[0] or None
