# One stratified split.
name: holdout
test_share: 0.2 # the share of the trials, or of other units, that is tested
unit: auto # what is never divided: trial, block, stimulus, subject, or window (leaky)
pooled: false # one model for everyone; implied by unit: subject
