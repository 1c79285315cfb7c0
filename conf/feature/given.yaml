# The features of dataset=table, or of Trials.from_features in Python. It is chosen for them unasked.
name: given
bands: null  # the names of those to keep; null keeps all
layout: channels  # or grid (9×9), for a value per electrode
