# The trivial baseline: always the most frequent class of the training set.
name: majority
