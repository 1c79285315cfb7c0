# @package _global_
# Baseline-removed DE cubes and a continuous CNN on DEAP (Liang, Li and Ji, 2023). Its protocol is leaky.
# Its printed training settings do not converge. experiment=de_ccnn_converged has ones that do.
#
# The paper leaves these things open. The keys that change them stand in brackets.
#
# - A rating is high if it is above 5 (`dataset.threshold`, `dataset.at_threshold`).
# - Butterworth filters of order 3 and zero phase run over the whole stimulus, and over the baseline
#   apart (`feature.order`, `feature.zero_phase`).
# - Gamma ends at 45 Hz, as the data do (`feature.bands`).
# - Each window is z-scored over its own values, and empty cells stay 0 (`normalize`).
# - L2 is Adam's weight decay, and training takes 100 epochs (`model.weight_decay`, `model.epochs`).
#
# The leak needs no network. On simulated white noise of four subjects in DEAP's format, with
# `channels=deap32 model=svm model.C=1 model.gamma=1 model.class_weight=none`, the baselines none,
# whole, mean and last score 51.6, 96.4, 96.8 and 100.0%. With whole trials held out, they score
# 50.4, 50.4, 51.2 and 46.0%.
defaults:
  - override /dataset: deap
  - override /feature: de_paper
  - override /model: ccnn_paper
  - override /split: kfold_windows

channels: emotion22
normalize: window
