"""The earlier home of this name."""

from eegemo.datasets.manifest import read_listing

__all__ = ["read_listing"]
