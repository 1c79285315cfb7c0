# The mean of classical models, each fitted to each feature of a fusion on its own.
name: ensemble
of: [logreg, svm] # the models to average; knn may be listed too
max_windows: 4000 # a larger training set is thinned to this, so that it stays quick
class_weight: balanced # every class weighs the same; with none, every window does
