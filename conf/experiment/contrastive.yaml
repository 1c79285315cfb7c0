# @package _global_
# A worked method to copy: contrastive pretraining across people. See eegemo/examples/contrastive.py.
defaults:
  - override /feature: de
  - override /model: dgcnn
  - override /split: kfold_people

model:
  lr: 3.0e-3
  epochs: 40 # those of pretraining, and the rest for the head
  classifier:
    _target_: eegemo.examples.contrastive.ContrastivePretraining
    pretraining: 20
    temperature: 0.03
