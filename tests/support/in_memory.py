"""A data set of trials that a test holds in memory."""

from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.windows import load_windows
from eegemo.datasets.base import Dataset, Source
from eegemo.features.base import Feature
from eegemo.preprocessing.settings import Preprocessing


def pipeline(feature="de", channels=None, preprocess=None, window=None, **keys):
    return Pipeline(
        channels,
        Preprocessing(**preprocess or {}),
        Windowing(**{"seconds": 1} | (window or {})),
        Feature.from_dict({"name": feature, **keys}).resolve(has_baseline=False),
    )


def windows_of(trials, cache, chosen=None):
    """The windows of one subject's trials. The cache key covers their samples."""

    class InMemory(Dataset):
        name = "in_memory"

        def find_sources(self):
            return [Source("01")]

        def read(self, source):
            yield from trials

    return load_windows(InMemory(), chosen or pipeline(), cache)
