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

channels: auto # the data set's choice; or all, deap32, emotion22, emotion8, emotion4, te10, a list
window:
  seconds: auto # the feature's choice; or a number, or trial
  overlap: 0.0 # the share of a window that the next one repeats
  sequence: 1 # this many consecutive windows of a trial make one input
  keep_silent: false # also train on and score windows in which every channel is flat or missing
  reject: null # leave out spoilt windows: a peak-to-peak limit in µV, or auto
normalize: train # train, window, none, running, calibration, or subject or session (transductive)
calibration:
  trials: 1 # of each class, that scale a subject with normalize=calibration
running: # with normalize=running, each test subject is centred on their own windows so far
  prior_seconds: 60.0 # how much of their own signal the training mean counts as
  order: recorded # or random, to shuffle each subject's trials
adapt: none # or adabn, coral, dann, own: adapt a network to the unlabelled test windows (transductive)
smoothing:
  seconds: 0.0 # how far back probabilities are averaged, within a trial
validation: true # also score each model within its training set, as a tuner needs

trainer: # Lightning's arguments
  accelerator: auto
  devices: 1
  precision: auto # bf16-mixed where the hardware has it natively, else 32-true
  max_epochs: null # replaces model.epochs
  checkpoint_minutes: 3 # how often a long model is kept, so that a killed run resumes within it

audit:
  permutations: 999
  retrain: auto # where an exact test needs it and the work is affordable; or true, false
  minutes: null # a time limit for retraining; without one, the work is judged by the data's size

explain:
  retrain: auto # for each band and electrode, unless the model is a network; or true, false
  counts: auto # how many electrodes to try, such as [4,8]; [] skips that curve
  subjects: auto # likewise, how many subjects to train on

seed: 0
jobs: 1 # how many of a run's models train at once; or auto
save: auto # the models of a holdout; or none, all, final (one more, on all the data)
report: true # write report.html and the figures
out: null # a new folder under runs/
cache: null # $EEGEMO_CACHE, or else the user's cache folder

hydra:
  run:
    dir: auto # as `out` says
  sweep:
    dir: auto
    subdir: auto # a job's folder is named after its swept keys
