"""Passing on how a study's files are read: from training to the model, and on to `score`."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError
from eegemo.datasets import sam40
from eegemo.datasets.base import Dataset, is_noise
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.study import SpanDataset
from eegemo.prediction.file_memory import FileMemory, announce, quietly


def memory_of(dataset: Dataset) -> FileMemory:
    """Return what a model that is trained on this data set remembers of its files."""
    dataset = getattr(dataset, "original", dataset)  # a table of labels does not change the files
    reading = Reading()
    if isinstance(dataset, SpanDataset):
        reading = _reading_of(dataset)
    elif isinstance(dataset, sam40.Sam40) and not is_noise(dataset.to_dict()):
        reading = Reading(sam40.SFREQ, sam40.CHANNELS)  # its files are bare arrays, one per trial
    if reading == Reading():
        return FileMemory()
    try:
        files = _recordings_of(dataset)
    except UserError:  # A trained model is still worth saving if its files have gone by now.
        return FileMemory()
    return FileMemory.of(reading, files)


def read_as_model(keys: Mapping[str, Any], memory: FileMemory) -> dict[str, Any]:
    """Return the `dataset.*` keys, with the model's where neither they nor the files give one."""
    if not memory or not issubclass(Dataset.lookup(str(keys.get("name"))), SpanDataset):
        return dict(keys)
    with quietly():
        dataset = Dataset.from_dict(keys)
    assert isinstance(dataset, SpanDataset)
    given = _reading_of(dataset)

    # To list a study may take opening its files, which may need the keys that are sought.
    remembered = memory.reading
    for assumed in (Reading(), remembered, remembered._replace(variable=None)):
        with contextlib.suppress(UserError):
            filled = given.filled_from(assumed)._asdict()
            changes = {key: value for key, value in filled.items() if value is not None}
            files = _recordings_of(dataset.replace(**changes))
            break
    else:
        return dict(keys)
    supplied = memory.for_study(files, given)
    announce(supplied)
    return {**keys, **{key: value for key, value in supplied._asdict().items() if value}}


def _reading_of(dataset: SpanDataset) -> Reading:
    """Return the study's keys on how to read its files."""
    return Reading(dataset.sfreq, dataset.channel_names, dataset.unit, dataset.variable)


def _recordings_of(dataset: Dataset) -> list[Path]:
    """Return the first file of each source, which holds its signal."""
    with quietly():
        sources = dataset.sources()
    return list(dict.fromkeys(Path(source.files[0]) for source in sources if source.files))
