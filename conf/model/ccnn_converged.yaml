# The continuous CNN, started and trained as in the code of Yang et al., on which its paper builds.
defaults: [ccnn_paper, _self_]
weights: truncated_normal # or torch, lecun
epochs: 50
lr: 1.0e-4
