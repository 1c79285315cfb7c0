# Each subject is tested by a model of all the others.
name: loso
unit: auto # or stimulus, to test on unseen stimuli too
