# @package _global_
# Baseline-removed DE cubes and a continuous CNN on DEAP (Liang, Li and Ji, 2023). Its protocol is leaky.
# Its printed training settings do not converge. experiment=de_ccnn_converged has ones that do.
defaults:
  - override /dataset: deap
  - override /feature: de_paper
  - override /model: ccnn_paper
  - override /split: kfold_windows

channels: emotion22
normalize: window
