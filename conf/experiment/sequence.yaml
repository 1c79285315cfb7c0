# @package _global_
# A worked method to copy: attention over 12 s of windows. See eegemo/examples/sequence.py.
#
# It answers from the fourth window of a trial on. A fair control sees as much signal:
# `window.sequence=1 smoothing.seconds=9`.
defaults:
  - override /feature: de
  - override /model: module
  - override /split: kfold_people

window:
  seconds: 3
  sequence: 4

model:
  network:
    _target_: eegemo.examples.sequence.WindowAttention
    width: 32 # of each window's embedding
    heads: 4 # of the attention
    dropout: 0.1
  input: flat
  epochs: 30
  batch_size: 32
  lr: 3.0e-3
  patience: 10 # attention may take some epochs to begin to use the order
