# k nearest neighbours. A list is searched on grouped folds of the training set.
name: knn
k: [5] # the number of neighbours that vote
class_weight: balanced # every class weighs the same; with none, every window does
