"""The steps from a table of features, with a row for each window, to trials; see `datasets.table`.

- `files` finds the files, and joins their rows.
- `roles` tells from a column's name what it holds, and `electrodes` which electrode and band.
- `features` chooses the columns that become features.
- `study` groups the rows into trials, in the order that `times` reads.
- `trials` gives each trial its number, class and other facts.
- `recognition` tells such a table from a recording, for `eegemo info`.
"""
