# @package _global_
# A worked method to copy: subject-adversarial training. See eegemo/examples/adversarial.py.
#
# It wins its simulated study only with `model.patience=null`, since early stopping prefers a
# shortcut that the validation subjects share.
defaults:
  - override /feature: de
  - override /model: dgcnn
  - override /split: kfold_people

model:
  lr: 3.0e-3
  classifier:
    _target_: eegemo.examples.adversarial.SubjectAdversarial
    strength: 1.0 # the weight of the adversary's loss
