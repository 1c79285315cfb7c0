# A two-block ResNet.
name: rcnn
width: 64 # filters of the first block; the second has twice as many
units: 1 # per block
hidden: 256
input_shortcut: false # true also gives the input itself to the last layer
epochs: 15
batch_size: 32
lr: 1.0e-4
optimizer: adam # or adamw, sgd
schedule: constant # or plateau, cosine
weight_decay: 0.0
patience: 5 # epochs without a better validation score before it stops; null for no validation
dropout: 0.5
class_weight: balanced # or none
