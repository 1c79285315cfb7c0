# @package _global_
# The recipe for new subjects, on any data set and montage: log-covariance in six bands into a ridge
# classifier. Add normalize=calibration if each new subject can first give a trial of each class.
# It follows the evidence in docs/results.md, so a release may change it.
defaults:
  - override /feature: log_covariance
  - override /model: ridge
  - override /split: kfold_people

preprocess:
  repair: true # interpolates bad electrodes; docs/signal.md has its effect
