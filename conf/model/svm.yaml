# An RBF SVM. Lists are searched on grouped folds of the training set.
name: svm
C: [1.0, 10.0, 100.0] # the cost of a misplaced window
gamma: [1.0, 0.25, 4.0] # the kernel's coefficient, times 1 / (values × their variance)
class_weight: balanced # every class weighs the same; with none, every window does
