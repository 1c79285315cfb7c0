"""From trials to model input: the pipeline, the cache, scaling and the folds' data.

`pipeline` turns one signal into features, and `cache` keeps them on disk. `windows` joins them into
one labelled matrix, `scaling` normalises that, and `folds` holds one fold's part of it.
"""
