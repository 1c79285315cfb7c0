# Stratified cross-validation.
name: kfold
folds: 10 # how many folds to make
unit: auto # what is never divided: trial, block, stimulus, subject, or window (leaky)
pooled: false # one model for everyone; implied by unit: subject
