"""The earlier home of these names."""

from eegemo.datasets.bids.files import fetch_command, find_root, find_scans, is_pointer, unfetched

__all__ = ["fetch_command", "find_root", "find_scans", "is_pointer", "unfetched"]
