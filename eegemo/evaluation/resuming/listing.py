"""Listing a study as the earlier work in a folder did, before any feature is computed.

Earlier releases took a manifest's rows as they came, and accepted any partial join. Their work has
no `LISTING_KEYS`, and goes on only with the values that give the same trials.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegemo.evaluation.run import CONFIG, read_config
from eegemo.experiment.keys import LISTING_KEYS
from eegemo.experiment.settings import Experiment


def earlier_listing_keys(experiment: Experiment, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `LISTING_KEYS` that a stored config has at their earlier value, unless typed."""
    dataset = experiment.dataset
    stored = dataset.complete_stored(config.get("dataset", {}))
    typed = {word.partition("=")[0].lstrip("+") for word in experiment.overrides}
    values = {}
    for name, earlier in dataset.when_not_stored.items():
        is_open = name in LISTING_KEYS and f"dataset.{name}" not in typed
        if is_open and stored[name] == earlier and getattr(dataset, name) != earlier:
            values[name] = earlier
    return values


def listed_as_stored(experiment: Experiment, config: Mapping[str, Any]) -> Experiment:
    """Return the experiment with the `earlier_listing_keys` of a stored config."""
    if keys := earlier_listing_keys(experiment, config):
        return experiment.replace(dataset=experiment.dataset.replace(**keys))
    return experiment


def listed_as_in(experiment: Experiment, run_folder: Path) -> Experiment:
    """Do as `listed_as_stored` does for the run in a folder, if there is one."""
    folder = run_folder.expanduser()
    if not (folder / CONFIG).is_file():
        return experiment
    return listed_as_stored(experiment, read_config(folder))
