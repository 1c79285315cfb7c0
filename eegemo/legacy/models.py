"""Upgrading the header of a saved model of format 1 or 2.

Where an older model did not store something, it is worked out from its data set's name, its keys
or the words of its label rule.

A model's `about` is the header's record of its training; see `evaluation.saving.describe_model`.
Its *label rule* is the sentence that says how the classes were made, such as "high is arousal > 5".
"""

import re
from collections.abc import Mapping
from typing import Any

from eegemo.legacy.stimuli import infer_same_stimuli

# The band in Hz to which each publisher had filtered, for the data sets that format 1 could hold.
_PUBLISHER_BANDS = {
    "amigos": (4.0, 45.0),
    "deap": (4.0, 45.0),
    "eegmat": (0.5, 45.0),
    "faced": (0.05, 47.0),
    "seed": (0.0, 75.0),
}
# The rate of DEAP's filtered files. A higher rate shows that a model was trained on the raw files.
_DEAP_PREPROCESSED_SFREQ = 128
# It matches "high is arousal ≥ 4.5". A rule for quadrants names no rating.
_RATING_RULE = re.compile(
    r"high is (?:(?P<rating>.+) )?(?P<sign>[>≥]) (?P<threshold>the \w+'s median|-?\d[\d.e+-]*)"
)

# `eegemo score` stores these notes where a model records too little to rule out a leak.
_RECORDINGS_UNKNOWN = (
    "This model is of format 1 and records only its subjects' names, so recordings that it "
    "was trained on cannot be found under other names."
)
_OTHER_CUTS_UNKNOWN = (
    "This model was saved before eegemo could recognise training recordings that are cut at other "
    "times. Make sure that it was trained on none of these subjects, or train it again."
)


def upgrade_model_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return a saved model's header with the keys that its format did not store."""
    about = header["about"]
    # A calibrated copy of an old model is saved in the current format, but keeps the original's
    # `about`. So the key itself is looked for, whatever the format's number.
    if "same_stimuli" not in about:
        about = about | {"same_stimuli": infer_same_stimuli(about)}
        header = header | {"about": about}
    if header["format"] > 1:
        return header
    return _keys_added_by_format_2(header) | header  # a stored key wins over an inferred one


def _keys_added_by_format_2(header: Mapping[str, Any]) -> dict[str, Any]:
    """Infer, for a model of format 1, the header's keys that format 2 introduced."""
    dataset = header["about"]["dataset"]
    preprocess = header["pipeline"]["preprocess"]
    # `preprocess.eyes` removes eye artefacts, by regression where there are EOG channels.
    # DEAP always has such channels. Whether a user's own recordings had any is not known.
    used_eog = preprocess["eyes"] and dataset == "deap"
    return {
        "smoothing": {},
        "applied": infer_publisher_filter(dataset, preprocess),
        "eye_methods": ["regression"] if used_eog else [],
    }


def _is_from_format_1(about: Mapping[str, Any]) -> bool:
    """Whether a model was trained under format 1, which recorded no ids of its training data."""
    return "training_data" not in about


def about_as_stored(about: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's `about` as it was before `upgrade_model_header`.

    `eegemo score` stores a checksum of `about` in its output folder, to recognise the model later.
    An added key would change that checksum, and an earlier release's folder would be refused.
    Only format 1 lacked `same_stimuli`, so the `about` of a later format is returned unchanged.
    """
    stored = dict(about)
    if _is_from_format_1(about):
        del stored["same_stimuli"]
    return stored


def infer_publisher_filter(dataset: str, preprocess: Mapping[str, Any]) -> Mapping[str, Any]:
    """Infer the filter that the data set's publisher had run on an older model's training data.

    The result has the form of `Defaults.applied`. It is empty if the model's band-pass, in its
    stored `preprocess.*` keys, already removes all that the publisher's filter did.

    Examples:
        >>> infer_publisher_filter("deap", {"band": None, "sfreq": 128})
        {'band': (4.0, 45.0)}
        >>> infer_publisher_filter("deap", {"band": [4, 45], "sfreq": 128})
        {}
    """
    if dataset not in _PUBLISHER_BANDS:
        return {}
    if dataset == "deap" and _is_from_bdf(preprocess):
        return {}
    low, high = _PUBLISHER_BANDS[dataset]
    model_band = preprocess.get("band")
    if model_band and low <= model_band[0] and model_band[1] <= high:
        return {}
    return {"band": (low, high)}


def _is_from_bdf(preprocess: Mapping[str, Any]) -> bool:
    """Whether a model's `preprocess.*` keys show that it was trained on DEAP's raw BDF files."""
    sfreq = preprocess.get("sfreq")
    if sfreq and sfreq > _DEAP_PREPROCESSED_SFREQ:
        return True
    # By default, slow drift and the hum of the mains are filtered out of the raw files only.
    return bool(preprocess.get("drift") and preprocess.get("mains"))


def parse_label_rule(rule: str) -> dict[str, Any]:
    """Read `dataset.*` keys back from the text of a label rule. Older models store only that.

    Examples:
        >>> parse_label_rule("high is arousal ≥ 4.5")
        {'target': 'arousal', 'at_threshold': 'high', 'threshold': 4.5}
        >>> parse_label_rule("calm is 4 < valence < 6 and arousal < 4; stress is …")
        {'target': 'calm_stress'}
        >>> parse_label_rule("the task, among relax, stroop")
        {'tasks': ['relax', 'stroop']}
    """
    keys: dict[str, Any] = {}
    match = _RATING_RULE.search(rule)
    if rule.startswith("calm is 4 < valence"):
        keys["target"] = "calm_stress"
    elif match:
        threshold = match["threshold"]
        keys["target"] = match["rating"] or "quadrant"
        keys["at_threshold"] = "low" if match["sign"] == ">" else "high"
        keys["threshold"] = "median" if threshold.endswith("median") else float(threshold)
    _, separator, tasks = rule.partition(", among ")
    if separator:
        keys["tasks"] = tasks.split(", ")
    return keys


def leak_check_caveat(about: Mapping[str, Any], is_overlap_known: bool) -> str | None:
    """Return a note if an older model records too little for `score` to rule out a leak.

    `score` looks for the model's training recordings among the test data. A *landmark* is a hash
    of a steep moment in a trial, by which a recording is found even if it was cut at other times.

    Args:
        is_overlap_known: Whether other evidence, such as the subjects' names in public data,
            already shows whether the model was trained on the test subjects.
    """
    if _is_from_format_1(about):
        return _RECORDINGS_UNKNOWN
    has_landmarks = "landmarks" in about["training_data"]
    if not has_landmarks and not is_overlap_known:
        return _OTHER_CUTS_UNKNOWN
    return None
