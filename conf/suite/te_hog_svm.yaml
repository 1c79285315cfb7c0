title: Transfer entropy, HOG and an SVM on DEAP
description: >-
  Calm trials against stress trials, with and without HOG. The source says that HOG adds about 12
  points.
source: >-
  the abstract of Gao, Wang, Potter, Zhang and Zhang, "Single-trial EEG emotion recognition using
  Granger Causality/Transfer Entropy analysis", 2020
metric: accuracy
keys: >-
  dataset=deap_calm_stress feature=te_hog model=svm split=kfold_pooled channels=te10
  window.seconds=trial model.class_weight=none
departures:
  - >-
    The original's label rule is not known. Here calm is a valence between 4 and 6 with an arousal
    below 4, and stress is a valence below 3 with an arousal above 5. On DEAP that gives 141 and 129
    trials, where the original has 125 and 127.
  - >-
    The original's split is not known. Here it is ten folds of whole trials with one model for
    everyone, so the same subjects are in training and in test. Its figure is taken to pool all trials.
  - >-
    The original leaves open the lag and bins of the transfer entropy, the denoising's levels and the
    sizes of HOG. Here they are 1, 8 and 4, with 9 orientations in cells of 8 pixels.

tasks:
  Calm or stress: {average: windows}

methods:
  TE + HOG + SVM:
    cells: {Calm or stress: {published: 95.21}}
  TE + SVM:
    keys: feature=te
