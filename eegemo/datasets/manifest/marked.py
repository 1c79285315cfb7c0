"""The earlier home of these names."""

from eegemo.datasets.manifest import Reading, markers_of_rows

__all__ = ["Reading", "markers_of_rows"]
