# L2 logistic regression. A list is searched on grouped folds of the training set.
name: logreg
C: [0.01, 0.001, 0.1, 1.0] # the inverse of the penalty's strength
class_weight: balanced # every class weighs the same; with none, every window does
