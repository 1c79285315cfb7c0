# The keys of train, prepare and audit. `eegemo train --cfg` prints them all with their values.
defaults:
  - _self_
  - dataset: simulated
  - preprocess: auto
  - feature: plv
  - model: rcnn
  - split: holdout
  - logger: csv
  - callbacks: none
  - launcher_defaults: null # chosen for you, to go with hydra/launcher
  - experiment: null

# The electrodes: the data set's choice (auto), all, deap32, emotion22, emotion8, emotion4, te10, or
# a list. With all, recordings that differ are cut to the channels that they share.
channels: auto
window:
  seconds: auto # a window's length; auto is the feature's choice, and trial gives one window a trial
  overlap: 0.0 # the share of a window that the next one repeats
  sequence: 1 # this many consecutive windows of a trial make one input
  keep_silent: false # also train on and score windows in which every channel is flat or missing
  reject: null # leave out spoilt windows: a peak-to-peak limit in µV, or auto
# What a z-score is taken over: the training set (train), each window, or nothing (none). With
# subject or session it is each one's own windows, which is transductive. `calibration` centres each
# subject on their first trials, and `running` on their windows so far.
normalize: train
calibration:
  trials: 1 # how many first trials of each class scale a subject, with normalize=calibration
running: # with normalize=running, each test subject is centred on their own windows so far
  prior_seconds: 60.0 # how much of their own signal the training mean counts as
  order: recorded # the order in which the mean takes a subject's trials: recorded or random
# Adapts a network to the unlabelled test windows: adabn, coral, dann, own (transductive).
adapt: none
smoothing:
  seconds: 0.0 # how far back probabilities are averaged, within a trial
# Also score each model within its training set, as a tuner needs. `false` spares a classical model
# the three further fits of each fold.
validation: true

trainer: # Lightning's arguments
  accelerator: auto # or cpu, gpu, cuda, mps
  devices: 1 # one device, or its number as in [1]
  precision: auto # bf16-mixed where the hardware has it natively, else 32-true
  max_epochs: null # replaces model.epochs
  checkpoint_minutes: 3 # how often a long model is kept, so that a killed run resumes within it

audit:
  permutations: 999 # the most permutations of the labels that are made
  retrain: auto # where an exact test needs it and the work is affordable; or true, false
  minutes: null # a time limit for retraining; without one, the work is judged by the data's size

explain:
  retrain: auto # for each band and electrode, unless the model is a network; or true, false
  counts: auto # how many electrodes to try, such as [4,8]; [] skips that curve
  subjects: auto # likewise, how many subjects to train on

seed: 0 # draws the split, and the random numbers of training
jobs: 1 # how many of a run's models train at once; auto is one a core, or as many as fit the GPUs
# Which models to keep. `auto` keeps those of holdout, fixed and per_class. `all` keeps those of
# every fold, which can fill a disk. `final` also fits one on all the data, and `none` keeps none.
save: auto
report: true # write report.html and the figures
out: null # the folder to write or to resume; by default a new one under runs/
cache: null # where features are kept; by default $EEGEMO_CACHE, or else the user's cache folder

hydra:
  run:
    dir: auto # as `out` says
  sweep:
    dir: auto
    subdir: auto # a job's folder is named after its swept keys
