"""Which windows train, validate and test.

The modules work on a table with a row for each window, whose columns `data.windows.Windows` lists.
They are best read in this order:

- `grouping` deals whole groups of windows, such as trials, to the training and the test set.
- `schemes` has the choices of `split=`, which are built on that. `fixed` and `per_class` are two
  more, which also set a validation set aside.
- `design` finds what is confounded with the class, using the statistics in `associations`.
- `folds` makes a run's folds from a split and the design.
- `timeline` puts each subject's windows into the order of time.
- `calibration` sets each subject's first trials aside, for `normalize=calibration`.
- `exchange` shuffles the labels for a permutation test.
"""
