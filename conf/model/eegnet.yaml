# EEGNet-8,2, for feature=raw.
name: eegnet
temporal_filters: 8 # the number of filters over time, which is the paper's F1
spatial_filters: 2 # filters over the scalp for each temporal one, which is the paper's D
scale_with_rate: true # false scales only the first kernel with the sampling rate
epochs: 40 # the longest training
batch_size: 32 # windows in a step
lr: 1.0e-3 # the learning rate
optimizer: adam # or adamw, sgd, or any other by its _target_
schedule: constant # or plateau, cosine, or any other by its _target_
weight_decay: 0.0 # an L2 penalty
patience: 10 # epochs without a better validation score before it stops; null for no validation
dropout: 0.5 # the share of activations that training drops
class_weight: balanced # every class weighs the same; with none, every window does
