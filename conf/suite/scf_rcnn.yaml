# The paper's text lists the three features' scores out of order.
title: Connectivity matrices and a residual CNN on SEED
description: >-
  The paper's three features with its ResNet, and its four classifiers with PLV. Its running text
  gives the ResNet with PLV 93.57, where its table has 93.38.
source: Zhang and Fu, Journal of Data Acquisition and Processing 40(4), 2025
metric: accuracy
keys: >-
  dataset=seed feature=plv model=rcnn_paper split=holdout_windows channels=deap32 window.seconds=3
  normalize=none model.class_weight=none
departures:
  - >-
    The paper does not say which 32 electrodes and which 180 s of a trial it used. Here they are
    DEAP's electrodes and the last 180 s.
  - >-
    The paper leaves open the bins of MI, the ResNet's dropout and hidden width, and its schedule.
    Here they are 10 bins, 0.5, 256, and a rate that is halved when the training loss stalls.

tasks:
  SEED: {}

methods:
  PLV + ResNet:
    cells:
      SEED:
        published:
          accuracy: 93.38 ± 3.35
          macro_f1: 93.56
          recall_positive: 95.46
          recall_neutral: 92.40
          recall_negative: 92.96
  MI + ResNet:
    keys: feature=mi
    cells: {SEED: {published: {accuracy: 74.36, macro_f1: 74.27}}}
  PCC + ResNet:
    keys: feature=pcc
    cells: {SEED: {published: {accuracy: 69.04, macro_f1: 68.96}}}
  PLV + CNN:
    keys: model=cnn_paper
    cells: {SEED: {published: 90.13 ± 4.44}}
    departures: The paper does not describe it. Here it is the ResNet without its shortcuts.
  PLV + KNN:
    keys: model=knn
    cells: {SEED: {published: 89.78 ± 4.53}}
    departures: The paper gives no k. Here it is 5.
  PLV + SVM:
    keys: model=svm
    cells: {SEED: {published: 86.32 ± 4.75}}
    departures: The paper gives no settings. Here an RBF's C and γ are searched in the training set.
