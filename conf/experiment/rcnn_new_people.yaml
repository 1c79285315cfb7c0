# @package _global_
# The ResNet for subjects that it has not seen. docs/results.md compares it with `recommended`.
#
# It was chosen on EEGMAT, among ten settings, on inner folds. Its training settings were not chosen
# on SAM 40, though its feature was. It owes most of its score to `model.input_shortcut`.
defaults:
  - override /feature: log_covariance
  - override /model: rcnn_new_people
  - override /split: kfold_people
