# @package _global_
# Connectivity matrices and a residual CNN on SEED (Zhang and Fu, 2025). Its protocol is leaky.
#
# The paper leaves these things open. The keys that change them stand in brackets.
#
# - The 32 electrodes are DEAP's, and the last 180 s of each trial are used (`channels`,
#   `dataset.last_seconds`).
# - No filter and no scaling are added (`feature.bands`, `normalize`).
# - Phase is that of the Hilbert transform of the window less its mean. The paper names the
#   Hilbert–Huang transform once, and the Hilbert transform later.
# - MI uses 10 equal bins over each channel's range in the window, and its diagonal is the entropy
#   (`feature.bins`).
# - A block has one residual unit, as the text says, with its third batch norm on the shortcut. The
#   paper's table can be read as two units a block (`model.units`).
# - A ReLU is put between the two linear layers, which would otherwise act as one.
# - Dropout is 0.5, and the hidden layer has 256 units (`model.dropout`, `model.hidden`).
# - The rate is halved after four epochs without a lower training loss (`model.schedule`).
#
# The recipe fits its training set. In one fit on simulated noise (`dataset.noise=true
# dataset.subjects=[1]`), it ended at 100.0% on a sample of its training windows, and at 33.9% in
# the test, where chance is 33.3%. Windows of that noise share nothing by which their trial could be
# recognised. Those of real EEG do, so the split is still leaky.
defaults:
  - override /dataset: seed
  - override /feature: plv
  - override /model: rcnn_paper
  - override /split: holdout_windows

normalize: none
