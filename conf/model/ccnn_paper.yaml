# The continuous CNN, trained as its paper prints it. It does not converge: see ccnn_converged.
defaults: [ccnn, _self_]
epochs: 100
batch_size: 128
lr: 1.0e-6
weight_decay: 0.5 # L2 through Adam, not AdamW
patience: null
class_weight: none
