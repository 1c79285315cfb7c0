"""Everything that exists only to open the models and run folders of earlier releases.

A config key that was added later needs nothing here: its class lists it in `when_not_stored`.
"""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegemo.core.ownership import extends_eegemo, is_plugin

if TYPE_CHECKING:
    from eegemo.splits.schemes import Split

# Saved models of format 1

# The band in Hz to which each publisher had filtered, for the data sets that format 1 could hold.
_PUBLISHER_BANDS = {
    "amigos": (4.0, 45.0),
    "deap": (4.0, 45.0),
    "eegmat": (0.5, 45.0),
    "faced": (0.05, 47.0),
    "seed": (0.0, 75.0),
}
_DEAP_PREPROCESSED_SFREQ = 128

RECORDINGS_UNKNOWN = (
    "This model is of format 1 and records only its subjects' names, so recordings that it "
    "was trained on cannot be found under other names."
)


def upgrade_model_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return a saved model's header with the keys that its format did not store."""
    if header["format"] > 1:
        return header
    dataset, preprocess = header["about"]["dataset"], header["pipeline"]["preprocess"]
    return {
        "smoothing": {},
        "applied": applied_to_stored(dataset, preprocess),
        # DEAP always has EOG channels. Whether a manifest's recordings had any is not known.
        "eye_methods": ["regression"] if preprocess["eyes"] and dataset == "deap" else [],
    } | header


def applied_to_stored(dataset: str, preprocess: Mapping[str, Any]) -> Mapping[str, Any]:
    """Work out `Defaults.applied` from a model's data set and its stored `preprocess.*` keys.

    It is empty where the model's own band-pass already removes all that the publisher's did.

    Examples:
        >>> applied_to_stored("deap", {"band": None, "sfreq": 128})
        {'band': (4.0, 45.0)}
        >>> applied_to_stored("deap", {"band": [4, 45], "sfreq": 128})
        {}
    """
    if dataset not in _PUBLISHER_BANDS or (dataset == "deap" and _is_from_bdf(preprocess)):
        return {}
    (low, high), own = _PUBLISHER_BANDS[dataset], preprocess.get("band")
    return {} if own and low <= own[0] and own[1] <= high else {"band": (low, high)}


def _is_from_bdf(preprocess: Mapping[str, Any]) -> bool:
    """DEAP's unfiltered BDF files show in a higher rate, or in the cleaning that only they get."""
    faster = (preprocess.get("sfreq") or 0) > _DEAP_PREPROCESSED_SFREQ
    return faster or bool(preprocess.get("drift") and preprocess.get("mains"))


# Saved models of formats 1 and 2

OTHER_CUTS_UNKNOWN = (
    "This model was saved before eegemo could recognise training recordings that are cut at other "
    "times. Make sure that it was trained on none of these subjects, or train it again."
)
_RATING_RULE = re.compile(r"high is (?:(.+) )?([>≥]) (the \w+'s median|-?\d[\d.e+-]*)")


def label_keys_in(rule: str) -> dict[str, Any]:
    """Read `dataset.*` keys back from the words of a label rule, which are all that was stored.

    Examples:
        >>> label_keys_in("high is arousal ≥ 4.5")
        {'target': 'arousal', 'at_threshold': 'high', 'threshold': 4.5}
    """
    keys: dict[str, Any] = {}
    if rule.startswith("calm is 4 < valence"):
        keys["target"] = "calm_stress"
    elif found := _RATING_RULE.search(rule):
        rating, sign, cut = found.groups()
        keys = {"target": rating or "quadrant", "at_threshold": "low" if sign == ">" else "high"}
        keys["threshold"] = "median" if cut.endswith("median") else float(cut)
    _, has_tasks, tasks = rule.partition(", among ")
    return keys | ({"tasks": tasks.split(", ")} if has_tasks else {})


# Flags and caveats of format 1

CLASS_BY_STIMULUS = ("seed", "seed_iv", "faced")
_CLASS_NOT_BY_STIMULUS = ("simulated", "eegmat", "deap", "dreamer", "amigos")

STIMULI_UNKNOWN = (
    "It was made before eegemo checked whether the same stimuli are in training and test, and it "
    "may have had them. Train again to find out."
)
CHANCE_UNCORRECTED = "and this format-1 run's chance level does not allow for that."


def same_stimuli(record: Mapping[str, Any]) -> bool | None:
    """Infer the flag for a run's results or a model's `about`. None means that it is unknown."""
    dataset, protocol = record["dataset"], record["protocol"]
    if dataset in _CLASS_NOT_BY_STIMULUS:
        return False
    if "shared_by_both_sides" in record:
        shared = "stimulus" in record["shared_by_both_sides"]
    elif "stimuli" in protocol:  # a model's `about` has only the protocol's words
        shared = False
    elif dataset not in CLASS_BY_STIMULUS:
        return None
    elif "'s first" in protocol:
        shared = False
    elif protocol.startswith("each session"):
        shared = dataset == "seed"
    elif "for everyone" in protocol or "windows" in protocol:
        shared = True
    elif dataset == "seed":  # whole trials of one subject: it depends on their number of sessions
        return None
    else:
        shared = False
    return shared and (True if dataset in CLASS_BY_STIMULUS else None)


# Unfinished runs of format 1, whose defaults were different

# Each default that was corrected after format 1: its value then, and its value now.
_CORRECTED = {"model.class_weight": ("none", "balanced")}


def split_as_stored(split: "Split", stored: Mapping[str, Any]) -> "Split":
    """Return the split as it behaved when a run with the `stored` split keys began."""
    if "validate_every_class" in stored:
        return split
    split = split.replace(validate_every_class=True, allow_untrained_classes=True)
    if split.unit_is_open and stored.get("unit") == "trial":  # `auto` never chose stimuli then
        return split.replace(unit="trial", unit_is_open=False)
    return split


def was_default_in_format_1(
    key: str, stored: Mapping[str, Any], wanted: Mapping[str, Any], overrides: Sequence[str]
) -> bool:
    """Whether a dotted key differs between two configs only because its default has changed."""
    was_recommended = (stored["model.name"], stored["feature.name"]) == ("ensemble", "covariance")
    if was_recommended and "experiment=recommended" in overrides:
        typed = {word.partition("=")[0] for word in overrides}
        if key.partition(".")[0] in {"model", "feature", "window", "validation"} - typed:
            return True
    if key in ("validation", "model.test_curves"):  # neither can change a prediction
        return True
    return _CORRECTED.get(key) == (stored.get(key), wanted.get(key))


# Unfinished runs of another version, whose checksums cannot be computed again


def is_other_version(stored: str | None, current: str) -> bool:
    """Whether a stored code digest cannot be compared with today's. Format 1 stored none."""
    return stored is None or stored.partition("-")[0] != current.partition("-")[0]


def plugin_files(components: Iterable[object]) -> list[Path]:
    """The source files, outside eegemo, of these components' classes and their base classes.

    A class without a file, such as a notebook's, gives a path that does not exist.
    """
    modules = {
        cls.__module__
        for component in components
        for cls in type(component).__mro__
        if is_plugin(cls) and extends_eegemo(cls)
    }
    return [Path(getattr(sys.modules.get(name), "__file__", None) or name) for name in modules]


def modified_since(files: Iterable[str | Path], moment: float) -> list[Path]:
    """The files that were written after a POSIX time."""
    return sorted(p for p in map(Path, files) if p.exists() and p.stat().st_mtime > moment)
