# A ridge classifier. A list is searched on grouped folds of the training set.
name: ridge
penalty: [10.0] # a multiple of the features' total variance, which a z-score makes their number
class_weight: balanced # every class weighs the same; with none, every window does
