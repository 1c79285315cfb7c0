"""Worked methods to copy. Each is one short file that uses only eegemo's public names."""
