# The features of Trials.from_features, in Python. `configure(data=…)` chooses this by itself.
name: given
bands: null  # the names of those to keep; null keeps all
layout: channels  # or grid (9×9), for a value per electrode
