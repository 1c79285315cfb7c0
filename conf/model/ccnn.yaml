# A continuous CNN: SELU convolutions with no pooling.
name: ccnn
hidden: 1024 # the width of the first dense layer
epochs: 10 # the longest training
batch_size: 64 # windows in a step
lr: 1.0e-4 # the learning rate
optimizer: adam # or adamw, sgd, or any other by its _target_
schedule: constant # or plateau, cosine, or any other by its _target_
weight_decay: 0.0 # an L2 penalty
patience: 3 # epochs without a better validation score before it stops; null for no validation
dropout: 0.5 # the share of activations that training drops
class_weight: balanced # every class weighs the same; with none, every window does
