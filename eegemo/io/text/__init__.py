"""Readers of text recordings and of small tables.

A text recording has a row per sample. `dialect` and `headsets` work out its layout from its first
lines, `rows` parses the rest, `clock` measures the rate, and `recording` joins these steps.

A table, such as a manifest, has a row per trial or file. `table` reads it, with the help of
`workbooks` for Excel files. `decoding` serves both, with encodings and numbers.
"""
