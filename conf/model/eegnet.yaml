# EEGNet-8,2, for feature=raw.
name: eegnet
temporal_filters: 8
spatial_filters: 2 # for each temporal one
scale_with_rate: true # false scales only the first kernel with the sampling rate
epochs: 40
batch_size: 32
lr: 1.0e-3
optimizer: adam # or adamw, sgd
schedule: constant # or plateau, cosine
weight_decay: 0.0
patience: 10 # epochs without a better validation score before it stops; null for no validation
dropout: 0.5
class_weight: balanced # or none
