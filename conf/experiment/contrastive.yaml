# @package _global_
# A worked method to copy: contrastive pretraining across people. See eegemo/examples/contrastive.py.
#
# It needs people who saw the same clip. In data without clips it pairs the same second of the same
# task, and such windows have little in common but their class.
defaults:
  - override /feature: de
  - override /model: dgcnn
  - override /split: kfold_people

model:
  lr: 3.0e-3
  epochs: 40 # those of pretraining, and the rest for the head
  classifier:
    _target_: eegemo.examples.contrastive.ContrastivePretraining
    pretraining: 20 # the epochs of pretraining
    temperature: 0.03 # of the contrastive loss
