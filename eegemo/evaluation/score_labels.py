"""Giving a data set the classes of the saved model that is scored on it.

There are two steps. The data are labelled by the model's rule, such as "high is arousal > 5",
wherever the user did not ask for another. Their classes are then matched to the model's by name,
or as `--map` says. `about` is the model's record of its training; see `saving.describe_model`.
"""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from eegemo.core.errors import UserError, choices_hint, collect_warnings
from eegemo.core.quoting import shell_line
from eegemo.data.identity import OPEN_ENDED
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.datasets.editions import OtherEditionError
from eegemo.datasets.relabelled import Relabelled
from eegemo.legacy import parse_label_rule
from eegemo.splits.grouping import TRIAL_KEY

ClassMap = Mapping[str, str | None]  # from the data's class to the model's; None leaves it out


def labelled_as_model(
    keys: Mapping[str, Any], about: Mapping[str, Any], typed: Collection[str]
) -> dict[str, Any]:
    """Return the `dataset.*` keys, changed so that the data are labelled by the model's rule.

    Only keys that are at their default and were not typed take the model's value. No key changes if
    the data cannot be labelled by that rule.

    Args:
        typed: The dotted keys that the user typed, which are never changed.
    """
    dataset_class = Dataset.lookup(str(keys.get("name")))
    fields = dataset_class.model_fields
    if keys.get("labels") and "target" not in fields:  # `dataset.labels` adds `target` and more
        fields = Relabelled.model_fields
    untouched_keys = [
        key
        for key, field in fields.items()
        if f"dataset.{key}" not in typed and keys.get(key, field.default) == field.default
    ]
    model_keys = _label_keys_of_model(about, dataset_class)
    inherited = {key: value for key, value in model_keys.items() if key in untouched_keys}
    with_rule = {**keys, **inherited}

    is_same_dataset = dataset_class.name == about["dataset"]
    if is_same_dataset and "target" in untouched_keys and "target" not in model_keys:
        # An older model has only the text of its rule, so look for the target that gives that text.
        for target in get_args(fields["target"].annotation):
            candidate = with_rule | {"target": target}
            with contextlib.suppress(UserError):
                if Dataset.from_dict(candidate).label_rule() == about["label_rule"]:
                    return candidate
    if inherited and _has_trials(with_rule):
        return with_rule
    return dict(keys)


def _label_keys_of_model(about: Mapping[str, Any], dataset_class: type[Dataset]) -> dict[str, Any]:
    """Return those keys of the model's label rule that mean the same in this data set."""
    keys = parse_label_rule(about["label_rule"])
    if dataset_class.name == about["dataset"]:
        stored = about.get("training_data", {}).get("label_keys", {})
        return keys | {key: value for key, value in stored.items() if value != "auto"}
    if keys.get("threshold") != "median" and not _has_same_rating_scale(dataset_class, about):
        keys.pop("threshold", None)
    return keys


def _has_same_rating_scale(dataset_class: type[Dataset], about: Mapping[str, Any]) -> bool:
    """Whether the model's threshold means the same on this data set's rating scale.

    Two public data sets are taken to share a scale if their default thresholds are equal. The scale
    of a user's data is unknown, and is taken to be the same.
    """
    if dataset_class.name in OPEN_ENDED or about["dataset"] not in Dataset.names():
        return True
    return _default_threshold(dataset_class) == _default_threshold(Dataset.lookup(about["dataset"]))


def _default_threshold(dataset_class: type[Dataset]) -> object:
    """Return the data set's default `dataset.threshold`, or None if it has no such key."""
    field = dataset_class.model_fields.get("threshold")
    return field.default if field else None


def _has_trials(dataset_keys: Mapping[str, Any]) -> bool:
    """Whether these keys are valid and find data. Their warnings come when the data are read."""
    try:
        with collect_warnings():
            return bool(Dataset.from_dict(dataset_keys).sources())
    except OtherEditionError:  # The model's feature may choose that edition.
        return True
    except UserError:
        return False


def label_rule_note(about: Mapping[str, Any], dataset: Dataset) -> str | None:
    """Return a note on a label rule that differs from the model's, if the two can be compared."""
    trained_rule = about["label_rule"]
    tested_rule = dataset.label_rule()
    if trained_rule == tested_rule:
        return None
    trained_keys = parse_label_rule(trained_rule)
    # Two data sets may phrase the same rule differently, so the keys behind the texts are compared.
    # Within one data set, texts from which no key can be read are different rules.
    phrasing_may_differ = bool(trained_keys) or about["dataset"] != dataset.name
    if phrasing_may_differ and trained_keys == parse_label_rule(tested_rule):
        return None
    return (
        f"The label rule differs from the model's. In training: {trained_rule}. Here: "
        f"{tested_rule}. If that is not meant, set dataset.target and dataset.threshold as in "
        "training."
    )


def match_classes(
    data_classes: tuple[str, ...], model_classes: tuple[str, ...], class_map: ClassMap
) -> dict[str, str | None]:
    """Return the model's class for each class of the data: by `class_map`, or else by its name."""
    mapped: dict[str, str | None] = {}
    for source, target in class_map.items():
        data_class = _find_name(source, data_classes)
        if data_class is None:
            hint = choices_hint(source, data_classes)
            raise UserError(f"--map: the data have no class {source}. {hint}")
        mapped[data_class] = None if target is None else _find_name(target, model_classes)
        if target is not None and mapped[data_class] is None:
            hint = choices_hint(target, model_classes)
            raise UserError(f"--map: the model has no class {target}. {hint}")

    matches = {name: mapped.get(name, _find_name(name, model_classes)) for name in data_classes}
    unmatched = [name for name in data_classes if name not in mapped and matches[name] is None]
    if unmatched:
        pairing = shell_line(["--map", f"{unmatched[0]}={model_classes[0]}"])
        leaving_out = shell_line(["--map", f"{unmatched[0]}="])
        raise UserError(
            f"The model's classes are {', '.join(model_classes)}, and it has none for the data's "
            f"{', '.join(unmatched)}. Say which is which, as in {pairing}, or leave a class out "
            f"with {leaving_out}"
        )
    if not any(matches.values()):
        raise UserError("--map leaves out every class, so there is nothing to score.")
    return matches


def _find_name(name: str, names: tuple[str, ...]) -> str | None:
    """Find `name` in `names`: exactly, or else as the only match but for case and spaces."""
    if name in names:
        return name
    similar = [other for other in names if other.casefold().split() == name.casefold().split()]
    return similar[0] if len(similar) == 1 else None


def relabel(windows: Windows, model_classes: tuple[str, ...], matches: ClassMap) -> Windows:
    """Return the windows labelled with the model's classes, less those that were left out."""
    new_labels = np.full(len(windows.classes), -1)  # -1 stays for a class that is left out
    for label, name in enumerate(windows.classes):
        if model_class := matches[name]:
            new_labels[label] = model_classes.index(model_class)
    labels = new_labels[windows.labels]
    windows = replace(windows, table=windows.table.assign(label=labels), classes=model_classes)
    is_kept = labels >= 0
    if is_kept.all():
        return windows

    dropped_trials = windows.table[~is_kept].drop_duplicates(TRIAL_KEY)[TRIAL_KEY]
    left_out = dropped_trials.assign(reason="--map leaves its class out").to_dict("records")
    shown = None
    if windows.shown:
        shown_layout, shown_values = windows.shown
        shown = (shown_layout, shown_values[is_kept])
    return replace(
        windows,
        x=windows.x[is_kept],
        table=windows.table[is_kept].reset_index(drop=True),
        shown=shown,
        left_out=windows.left_out + left_out,
    )
