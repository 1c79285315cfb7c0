# The listed subjects or trials are tested, and the others train.
name: fixed
test: null # a list such as [1,6,9]; 100-122 is a range
validation: null # another list, which no model trains on; or test (leaky); null draws from training
unit: auto # what the lists name: subjects, or with trial, trial numbers
new_stimuli: false # test the subjects on stimuli that the model has not met
