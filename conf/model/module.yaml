# Any nn.Module. Arguments that are facts of the data, such as n_classes, are filled in.
name: module
network:
  _target_: null # such as mylab.Net; its other arguments go beside it
input: auto # or planes, channels, flat
output: null # of several outputs, the index or key of the logits
epochs: 20
batch_size: 64
lr: 1.0e-3
optimizer: adam # or adamw, sgd
schedule: constant # or plateau, cosine
weight_decay: 0.0
patience: 5 # epochs without a better validation score before it stops; null for no validation
class_weight: balanced # or none
