# @package _global_
# Transfer entropy, HOG and an SVM on DEAP's calm and stress trials.
#
# The sources leave these things open. The keys that change them stand in brackets.
#
# - Calm is 4 < valence < 6 with arousal < 4, and stress is valence < 3 with arousal > 5
#   (`dataset.target`).
# - DEAP's original BDF files are cleaned first. Eye artefacts are removed by EOG regression, or by
#   ICA where there is no EOG (`preprocess.eyes`).
# - Four levels of Selesnick's double-density dual-tree complex wavelet transform are
#   soft-thresholded, with the noise level of the quietest sub-band (`feature.denoise`,
#   `feature.denoise_levels`, `feature.shrink`). The beta band is then rebuilt from db5 wavelet
#   packets.
# - The source denoises after the band is isolated, which removes next to nothing. On simulated 20
#   Hz bursts in white noise at 5 dB, the beta band gains 0.05 dB that way. It gains 2.6 dB if it is
#   denoised first, as here, and 1.6 dB after a 4–45 Hz filter such as DEAP's
#   (`feature.denoise_first`).
# - Transfer entropy has a lag of 1 and 8 equal bins. Rows are sources, and the diagonal is 0
#   (`feature.lag`, `feature.bins`).
# - The image is grey, with 8×8 pixels an entry (`feature.entry_pixels`).
# - HOG has 9 orientations, cells of 8×8 pixels and blocks of 2×2 cells (`feature.orientations`,
#   `feature.cell_pixels`, `feature.block_cells`).
# - Ten folds of whole trials are tested, with one model for everyone (`split`).
#
# The SVM fits its training set, and invents no score. On the 265 simulated trials of
# `dataset.noise=true`, it gets 93.2% in training and 46.8% in the test. On `dataset=simulated
# dataset.signal=direction`, it gets 100% in both. A wider grid, with C from 0.1 to 1,000 and gamma
# from 0.015 to 16, changes neither test score.
defaults:
  - override /dataset: deap_calm_stress
  - override /feature: te_hog
  - override /model: svm
  - override /split: kfold_pooled

channels: te10
model:
  class_weight: none
