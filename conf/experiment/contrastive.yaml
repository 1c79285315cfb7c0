# @package _global_
# A worked method to copy: contrastive pretraining across people. See eegemo/examples/contrastive.py.
defaults:
  - override /feature: de
  - override /model: dgcnn
  - override /split: kfold_people

model:
  epochs: 60 # those of pretraining, and up to 40 for the head
  classifier:
    _target_: eegemo.examples.contrastive.ContrastivePretraining
    pretraining: 20
    temperature: 0.2
