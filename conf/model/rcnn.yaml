# A two-block ResNet.
name: rcnn
width: 64 # filters of the first block; the second has twice as many
units: 1 # residual units in each block
hidden: 256 # the width of the first dense layer
input_shortcut: false # true also gives the input itself to the last layer
epochs: 15 # the longest training
batch_size: 32 # windows in a step
lr: 1.0e-4 # the learning rate
optimizer: adam # or adamw, sgd, or any other by its _target_
schedule: constant # or plateau, cosine, or any other by its _target_
weight_decay: 0.0 # an L2 penalty
patience: 5 # epochs without a better validation score before it stops; null for no validation
dropout: 0.5 # the share of activations that training drops
class_weight: balanced # every class weighs the same; with none, every window does
