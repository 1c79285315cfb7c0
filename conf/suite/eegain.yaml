title: EEGain's protocol
description: >-
  Each subject of SEED, SEED-IV, DEAP and DREAMER is left out in turn, and a network is trained on
  the others' raw signal, in windows of 4 s. The trivial baseline always answers with the training
  set's most frequent class.
source: The README of EmotionLab/EEGain at 43dcbf6.
metric: accuracy

# On raw signal, normalize=train gives each channel one mean and one deviation.
keys: >-
  channels=all preprocess.mains=50 preprocess.sfreq=128 window.seconds=4 feature=raw normalize=train
  split=loso split.unit=subject split.validation_unit=window
  model=tsception model.validation_share=0.2 model.monitor=accuracy model.epochs=200
  model.patience=200 model.optimizer=adam model.lr=0.001 model.weight_decay=0 model.batch_size=32
  model.schedule=cosine model.label_smoothing=0.01 model.class_weight=none
  trainer.precision=32
departures:
  - >-
    EEGain filters with MNE, by a Butterworth filter of order 8 and a notch, and then resamples,
    whereas here the hum is subtracted, the signal is resampled, and a Butterworth filter of order 4
    follows.
  - Here each channel's offset is removed from every trial, before the training set's z-score.
  - >-
    EEGain's README says that validation is split by subject, but its code draws a fifth of the
    training windows, and so does this suite.

tasks:
  SEED:
    keys: dataset=seed dataset.last_seconds=null preprocess.band=[0.3,45]
    departures: &declared_rate
      - >-
        EEGain's loaders for SEED and SEED-IV declare 1,000 Hz for files of 200 Hz, and whether its
        table was made with them is not known, whereas here the files are read at 200 Hz.
  SEED-IV:
    keys: dataset=seed_iv preprocess.band=[0.3,45]
    departures: *declared_rate
  DEAP valence:
    keys: dataset=deap dataset.target=valence dataset.threshold=4.5 dataset.at_threshold=low
  DEAP arousal:
    keys: dataset=deap dataset.target=arousal dataset.threshold=4.5 dataset.at_threshold=low
  DREAMER valence:
    keys: >-
      dataset=dreamer dataset.target=valence dataset.threshold=3 dataset.at_threshold=low
      preprocess.band=[0.3,45]
  DREAMER arousal:
    keys: >-
      dataset=dreamer dataset.target=arousal dataset.threshold=3 dataset.at_threshold=low
      preprocess.band=[0.3,45]

methods:
  TSception:
    keys: model=tsception
    departures:
      - >-
        This TSception pairs the hemispheres' electrodes by name, whereas EEGain's takes the first
        and the second half of the channels.
    cells:
      SEED: {published: 48 ± 7}
      SEED-IV: {published: 40 ± 8}
      DEAP valence: {published: 51 ± 8}
      DEAP arousal: {published: 54 ± 9}
      DREAMER valence: {published: 60 ± 6}
      DREAMER arousal: {published: 47 ± 7}

  EEGNet:
    keys: model=eegnet
    departures:
      - >-
        This EEGNet limits the norm of its last layer's weights, as Lawhern et al. do, and its batch
        norms have PyTorch's momentum of 0.1, whereas EEGain's has no such limit and a momentum of
        0.01.
    cells:
      SEED: {published: 46 ± 6}
      SEED-IV: {published: 32 ± 3}
      DEAP valence: {published: 53 ± 10}
      DEAP arousal: {published: 53 ± 13}
      DREAMER valence: {published: 60 ± 8}
      DREAMER arousal: {published: 46 ± 9}

  Trivial baseline:
    keys: model=majority
    cells:
      SEED: {published: 34}
      SEED-IV: {published: 31}
      DEAP valence: {published: 57}
      DEAP arousal: {published: 59}
      DREAMER valence: {published: 59}
      DREAMER arousal: {published: 52}
