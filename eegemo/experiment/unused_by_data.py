"""Naming the `dataset.*` keys that a study's own labels and files leave without effect."""

from collections.abc import Iterator, Sequence

import numpy as np

from eegemo.core.errors import UserError, collect_warnings
from eegemo.datasets.base import Dataset, Source
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.labels import LabelledDataset
from eegemo.datasets.rated import RatedDataset
from eegemo.datasets.study import SpanDataset
from eegemo.experiment.unused_keys import Unused, is_built_in, set_keys, warn_of

# Why a key that stands in for what a file may lack was needed by none of them.
_WHY_NOT_NEEDED = {
    "sfreq": "every file states its own rate. To resample, use preprocess.sfreq",
    "channel_names": "every file names its own channels. To choose among them, use channels",
    "unit": "every file states its own unit",
    "variable": "no file holds several arrays",
}
# So many samples show whether a file was read in another unit, or from another array.
_COMPARED_SAMPLES = 16


def warn_of_keys_unused_by_data(dataset: Dataset) -> None:
    """Warn of each such key that is set. This lists the study, and may open its files."""
    if not is_built_in(dataset):
        return
    with collect_warnings():  # The run itself gives the warnings about the data.
        findings = [*_threshold_keys(dataset), *_file_keys(dataset)]
    warn_of(findings)


def require_numbers_for_threshold(dataset: Dataset, overrides: Sequence[str]) -> None:
    """Refuse a typed threshold for a column of text, whose values would each become a class."""
    is_typed = any(word.lstrip("+").startswith("dataset.threshold=") for word in overrides)
    if is_typed and isinstance(dataset, LabelledDataset):
        dataset.require_numbers()


def _threshold_keys(dataset: Dataset) -> Iterator[Unused]:
    """Find a threshold that leaves the rule for the classes as it is."""
    if not isinstance(dataset, RatedDataset):
        return
    # A data set with a table of labels keeps the default threshold of the one that it wraps.
    wrapped = getattr(dataset, "original", None)
    fields = type(wrapped if isinstance(wrapped, RatedDataset) else dataset).model_fields
    keys = []
    for name in ("threshold", "at_threshold"):
        default = fields[name].default
        is_set = getattr(dataset, name) != default
        if is_set and dataset.replace(**{name: default}).label_rule() == dataset.label_rule():
            keys.append(f"dataset.{name}")
    yield Unused(keys, "these classes are not cut from a rating at a threshold. See dataset.target")


def _file_keys(dataset: Dataset) -> Iterator[Unused]:
    """Find the keys on how to read files, where every file is read alike without them."""
    if not isinstance(dataset, SpanDataset):
        return
    if not set_keys("dataset", dataset, [*_WHY_NOT_NEEDED, "bad_channels"]):
        return
    sources = dataset.tolerant().sources()
    reading = Reading(dataset.sfreq, dataset.channel_names, dataset.unit, dataset.variable)
    for name, reason in _WHY_NOT_NEEDED.items():
        if getattr(reading, name) is not None and not _is_needed(reading, name, sources):
            yield Unused([f"dataset.{name}"], reason)
    if not any("channels" in source.details for source in sources):
        keys = set_keys("dataset", dataset, ["bad_channels"])
        yield Unused(keys, "no recording has a channels.tsv. See preprocess.repair")


def _is_needed(reading: Reading, name: str, sources: Sequence[Source]) -> bool:
    """Whether some file cannot be read without this key, or is read differently."""
    without_key = reading._replace(**{name: None})
    for source in sources:
        try:
            plain = without_key.open(source.files[0], source.details)
            given = reading.open(source.files[0], source.details)
            if (plain.sfreq, plain.channels) != (given.sfreq, given.channels):
                return True
            n_samples = min(_COMPARED_SAMPLES, given.n_samples, plain.n_samples)
            plain_start = plain.read(None, 0, n_samples).data
            given_start = given.read(None, 0, n_samples).data
        except UserError:  # If the file is at fault, the run says so.
            return True
        if not np.array_equal(plain_start, given_start, equal_nan=True):
            return True
    return False
