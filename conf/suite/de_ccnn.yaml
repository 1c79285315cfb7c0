title: DE cubes and a continuous CNN on DEAP
description: >-
  The paper's two tables: which baseline is subtracted, with all 32 electrodes, and how many
  electrodes are used, with the baseline's last second.
source: Liang, Li and Ji, Computer Systems & Applications 32(1):399–405, 2023
metric: accuracy
keys: >-
  dataset=deap feature=de_paper model=ccnn_converged split=kfold_windows channels=emotion22
  window.seconds=1 normalize=window
departures:
  - >-
    The printed rate of 1e-6 does not converge, so the network starts and trains as in the code of
    Yang et al., on which the paper builds: truncated normal weights, Adam at 1e-4 and 50 epochs.
  - Gamma ends at 45 Hz, as the data do. The paper's table says 100 Hz.
  - >-
    The paper does not say which class a rating of 5 has, which filters it used or how it
    normalised. Here 5 is low, the filters are of order 3 and zero phase, and each window is z-scored.

tasks:
  Arousal: {keys: dataset.target=arousal}
  Valence: {keys: dataset.target=valence}

methods:
  4 electrodes:
    keys: channels=emotion4
    cells: {Arousal: {published: 80.40}, Valence: {published: 78.41}}
  8 electrodes:
    keys: channels=emotion8
    cells: {Arousal: {published: 87.78}, Valence: {published: 86.31}}
  22 electrodes:
    keys: channels=emotion22
    cells: {Arousal: {published: 95.63}, Valence: {published: 95.13}}
  32 electrodes:
    keys: channels=deap32
    cells: {Arousal: {published: 95.95}, Valence: {published: 95.54}}
  32, whole baseline:
    keys: channels=deap32 feature.baseline=whole
    cells: {Arousal: {published: 89.80}, Valence: {published: 88.68}}
  32, mean baseline:
    keys: channels=deap32 feature.baseline=mean
    cells: {Arousal: {published: 89.66}, Valence: {published: 88.74}}
  32, no baseline:
    keys: channels=deap32 feature.baseline=none
    cells: {Arousal: {published: 69.69}, Valence: {published: 67.85}}
