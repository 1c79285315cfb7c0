# Any nn.Module. Arguments that are facts of the data, such as n_classes, are filled in.
name: module
network:
  _target_: null # such as mylab.Net; its other arguments go beside it
input: auto # how it takes a window: planes, channels or flat; auto tries each
output: null # of several outputs, the index or key of the logits
epochs: 20 # the longest training
batch_size: 64 # windows in a step
lr: 1.0e-3 # the learning rate
optimizer: adam # or adamw, sgd, or any other by its _target_
schedule: constant # or plateau, cosine, or any other by its _target_
weight_decay: 0.0 # an L2 penalty
patience: 5 # epochs without a better validation score before it stops; null for no validation
class_weight: balanced # every class weighs the same; with none, every window does
