"""The columns of `Windows.table` that hold factors, beyond those that a split needs.

A *factor* is anything known of a window but its EEG. Each of these columns is constant within a
trial, and is None or NaN where its value is unknown. None of them counts in `Windows.digest`.

| Column | Holds |
|---|---|
| `factor:NAME` | a column that the user named: floats if all its values are numbers, else text |
| `setup:rate` | the recording's own sampling rate, such as `500 Hz` |
| `setup:reference` | `average`, the name of a flat reference electrode, or `as recorded` |
| `setup:cap` | the number of the recording's electrodes, and a checksum of their names |
| `setup:format` | the file's ending, such as `edf` |
| `quality:faults` | the bad or interpolated electrodes among those used, joined by commas |
| `quality:lost` | the share of the trial's windows that were rejected or silent, as a float |
"""

USER_PREFIX = "factor:"
SETUP_PREFIX = "setup:"
QUALITY_PREFIX = "quality:"

FAULTS = f"{QUALITY_PREFIX}faults"
LOST = f"{QUALITY_PREFIX}lost"
