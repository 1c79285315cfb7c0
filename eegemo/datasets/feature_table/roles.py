"""What a column of a table of features holds, going by its name. That is its *role*."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from eegemo.core.errors import UserError, choices_hint
from eegemo.datasets.feature_table.electrodes import BANDS, place_of, words_of
from eegemo.io.text.table import column_name

# A `run`, such as a block or a file, tells trials apart together with any `trial` column.
Role = Literal[
    "subject", "session", "run", "trial", "stimulus", "position", "time", "window", "feature"
]

# Each role's usual names, the most telling first. A name may end in `id` or `number` too.
_NAMES_OF_ROLES: Mapping[Role, str] = {
    "subject": "subject subjects subj sub sbj participant person patient user volunteer pid sid",
    "session": "session sess ses visit day",
    "run": "run block recording file filename truerecording",
    "trial": "trial trials",
    "stimulus": "stimulus stim stimfile video clip movie film song music track image picture game",
    "position": "position order trialorder presentationorder",
    "time": "timestamp timestamps time datetime unixtime t seconds sec start starttime onset",
    "window": "window win epoch segment frame",
}
_ID_ENDING = r"(?:id|idx|index|no|nr|num|number|name|code)?"
_UNIT_ENDING = r"(?:s|sec|seconds|ms)?"
# A column with one of these words in its name holds classes, even as numbers.
_CLASS_WORDS = ("label", "labels", "class", "emotion", "target", "category", "condition", "state")
# With `target=auto`, the first of these that the table has gives the classes.
AUTO_TARGETS = (*_CLASS_WORDS, "y", "valence")

RATING = "a rating or a class"
_QUALITY = "a measure of contact or of the device"
# A column with one of these words in its name is no feature.
_WORDS_OF_OTHERS = {
    RATING: "valence arousal dominance liking familiarity rating score sam panas response answer "
    "joy happiness sadness fear anger disgust surprise amusement tenderness inspiration "
    + " ".join(_CLASS_WORDS),
    "a marker": "marker markers event events trigger annotation elements",
    _QUALITY: "quality cq eq hsi battery contact impedance "
    "interpolated headbandon poorsignal rawcq artifact artefact",
    "a headset's own estimate, or another sensor": "accelerometer accel gyro mot aux pm fe mc "
    "mellow concentration",
    "an index or identifier": "id idx unnamed counter fold split",
    "a time": "timestamp date datetime duration",
    "a fact about the subject": "age sex gender handedness group",
}
# These are no features as a whole name, though `engagement_index` and `sample_entropy` are.
_NAMES_OF_OTHERS = {
    "an index or identifier": "index level0 row no nr n number sno srno sample",
    "a time": "end endtime stop offset elapsed",
}
# A refusal offers this many columns, so that it stays short.
_MAX_CHOICES = 30


class Roles(NamedTuple):
    """The meaning of a table's columns, which are named as `column_name` spells them.

    Attributes:
        columns: The column of each role that the table has, except `feature`.
        forced: The columns that the user has declared to be features.
        others: Why each column that is known to be no feature is none.
    """

    columns: dict[Role, str]
    forced: set[str]
    others: dict[str, str]


def usual_role(name: str) -> tuple[int, Role] | None:
    """Return how far down a role's usual names this one is, and that role."""
    letters = "".join(words_of(name))
    for role, usual_names in _NAMES_OF_ROLES.items():
        ending = _UNIT_ENDING if role == "time" else _ID_ENDING
        for rank, usual_name in enumerate(usual_names.split()):
            if re.fullmatch(usual_name + ending, letters):
                return rank, role
    return None


def names_classes(name: str) -> bool:
    """Whether a column's name says that it holds classes, as `emotion` or `predefinedlabel` do."""
    words = words_of(name)
    return words == ["y"] or any(word in _CLASS_WORDS or word.endswith("label") for word in words)


def why_no_feature(name: str) -> str | None:
    """Return what a column's name shows it to be, if that is no feature."""
    words = words_of(name)
    if any(word in BANDS for word in words):
        return None
    if names_classes(name):
        return RATING
    if place := place_of(name):
        if place.words in (("raw",), ("eeg",)):
            return "one sample of the signal"
        is_quality = set(place.words).intersection(_WORDS_OF_OTHERS[_QUALITY].split())
        return _QUALITY if is_quality else None
    letters = "".join(words)
    for kind, names in _NAMES_OF_OTHERS.items():
        if re.fullmatch(f"(?:{'|'.join(names.split())}){_ID_ENDING}", letters):
            return kind
    for kind, other_words in _WORDS_OF_OTHERS.items():
        if {letters, *words}.intersection(other_words.split()):
            return kind
    return None


def find_roles(names: Sequence[str], stated: Mapping[str, Role], ignored: Sequence[str]) -> Roles:
    """Give the columns their roles: those that the user has stated, and else the usual ones.

    Args:
        names: The columns, as the header spells them.
        ignored: The columns of `dataset.ignore`, as `column_name` spells them.
    """
    roles = Roles({}, set(), dict.fromkeys(ignored, "named in dataset.ignore"))
    for name, role in stated.items():
        key = require_column(name, names, "dataset.columns")
        if key in ignored:
            raise UserError(f"{name} is in dataset.columns and in dataset.ignore. Keep it in one.")
        if role == "feature":
            roles.forced.add(key)
        elif roles.columns.setdefault(role, key) != key:
            raise UserError(f"dataset.columns names two columns as the {role}. Keep one.")

    settled = {*ignored, *map(column_name, stated)}
    candidates = []
    for name in names:
        key = column_name(name)
        if key in settled:
            continue
        if ranked_role := usual_role(name):
            candidates.append((*ranked_role, key))
        elif kind := why_no_feature(name):
            roles.others[key] = f"named like {kind}"
    for _, role, key in sorted(candidates):
        if roles.columns.setdefault(role, key) != key:
            roles.others[key] = f"another column gives the {role}"
    return roles


def require_column(name: str, names: Sequence[str], key: str) -> str:
    """Return the `column_name` of a column that the user has named, or refuse an unknown one."""
    if column_name(name) in map(column_name, names):
        return column_name(name)
    # A table may have thousands of features, so the columns that are likely meant come first.
    likely_first = sorted(names, key=lambda other: not (usual_role(other) or why_no_feature(other)))
    hint = choices_hint(name, likely_first, _MAX_CHOICES)
    raise UserError(f"{key}: the table has no column {name}. {hint}")
