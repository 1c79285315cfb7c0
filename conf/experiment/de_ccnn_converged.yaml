# @package _global_
# The system of de_ccnn, trained so that the network fits its training set. Its protocol is leaky.
defaults:
  - override /dataset: deap
  - override /feature: de_paper
  - override /model: ccnn_converged
  - override /split: kfold_windows

channels: emotion22
normalize: window
