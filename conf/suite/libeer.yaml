title: LibEER's protocols
description: >-
  One draw of 60/20/20 on SEED, SEED-IV and DEAP: of each session's trials within subjects, and of
  the subjects across them. The epoch with the best validation macro F1 is kept.
source: >-
  Liu et al., LibEER: A Comprehensive Benchmark and Algorithm Library for EEG-based Emotion
  Recognition, arXiv:2410.09767; the figures of XJTU-EEG/LibEER at dddff97.
metric: accuracy

# No row has more than 300 epochs, so this patience never stops one early.
keys: >-
  channels=all window.seconds=1 feature.layout=channels normalize=none
  model=dgcnn model.monitor=macro_f1 model.patience=300 model.class_weight=none
  trainer.precision=32
departures:
  - >-
    LibEER's recipes were read in public copies of its training scripts, whose stated scores are
    those of its table, and its code was not run.

# To try a task across subjects on a few of them, shorten its lists too:
#   dataset.subjects=[1,2,3] split.test=[1] split.validation=[2]
tasks:
  SEED, within:
    keys: >-
      dataset=seed dataset.last_seconds=null feature=published feature.variable=de_LDS
      split=per_class split.by_session=true split.seed=2024
    average: folds
  SEED-IV, within:
    keys: >-
      dataset=seed_iv preprocess=none
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      split=per_class split.by_session=true split.seed=2024
    average: folds
    departures: &of_seed_iv
      - &no_prefilter >-
        Before it computes DE on SEED-IV and DEAP, LibEER passes 0.3–50 Hz with a Butterworth filter
        of order 5, whereas here only the five bands' own filters run.
      - &variance >-
        DE here uses a second's population variance, which makes it up to 0.006 bits lower than with
        LibEER's sample variance.
  DEAP valence, within:
    keys: >-
      dataset=deap dataset.target=valence dataset.threshold=5 dataset.at_threshold=low
      preprocess.subtract_baseline=true preprocess.allow_filtered_bands=true
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      split=per_class split.seed=2024
    average: folds
    departures: &of_deap
      - *no_prefilter
      - *variance
      - >-
        DEAP's files hold only 4–45 Hz, so the band of 0.5–4 Hz measures what the publisher's filter
        left, as it does in LibEER.
  DEAP arousal, within:
    keys: >-
      dataset=deap dataset.target=arousal dataset.threshold=5 dataset.at_threshold=low
      preprocess.subtract_baseline=true preprocess.allow_filtered_bands=true
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      split=per_class split.seed=2024
    average: folds
    departures: *of_deap
  SEED, across:
    keys: >-
      dataset=seed dataset.last_seconds=null feature=published feature.variable=de_LDS
      dataset.sessions=[1] split=fixed split.test=[1,6,9] split.validation=[2,13,14]
    average: windows
  SEED-IV, across:
    keys: >-
      dataset=seed_iv preprocess=none
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      dataset.sessions=[1] split=fixed split.test=[1,6,9] split.validation=[2,13,14]
    average: windows
    departures: *of_seed_iv
  DEAP valence, across:
    keys: >-
      dataset=deap dataset.target=valence dataset.threshold=5 dataset.at_threshold=low
      preprocess.subtract_baseline=true preprocess.allow_filtered_bands=true
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      split=fixed split.test=[1,3,11,15,20,28] split.validation=[2,4,13,21,22,32]
    average: windows
    departures: *of_deap
  DEAP arousal, across:
    keys: >-
      dataset=deap dataset.target=arousal dataset.threshold=5 dataset.at_threshold=low
      preprocess.subtract_baseline=true preprocess.allow_filtered_bands=true
      feature=de feature.bands=[[0.5,4],[4,8],[8,14],[14,30],[30,50]]
      feature.log_base=2 feature.smoothing=kalman
      split=fixed split.test=[1,3,11,15,20,28] split.validation=[2,4,13,21,22,32]
    average: windows
    departures: *of_deap
  SEED, first nine trials:
    keys: >-
      dataset=seed dataset.last_seconds=null feature=published feature.variable=de_LDS
      dataset.sessions=[1,2] split=fixed split.unit=trial split.by_session=true
      split.test=[10,11,12,13,14,15] split.validation=test model.monitor=accuracy
    average: folds
    leak_free: split.validation=[7,8,9]
    departures:
      - >-
        With SEED's first nine trials, LibEER chooses the epoch on the test trials, so the
        leak-free score beside it trains on trials 1 to 6 and chooses the epoch on trials 7 to 9.

methods:
  SVM:
    keys: model=svm model.C=1 model.gamma=1  # scikit-learn's defaults
    tasks: &main_table
      - SEED, within
      - SEED-IV, within
      - DEAP valence, within
      - DEAP arousal, within
      - SEED, across
      - SEED-IV, across
      - DEAP valence, across
      - DEAP arousal, across
    cells:
      SEED, within:
        published: {accuracy: 75.08, macro_f1: 70.82}
      SEED-IV, within:
        published: {accuracy: 47.80, macro_f1: 40.17}
      DEAP valence, within:
        published: {accuracy: 54.17, macro_f1: 49.73}
      DEAP arousal, within:
        published: {accuracy: 63.49, macro_f1: 53.31}
      SEED, across:
        published: {accuracy: 37.07, macro_f1: 33.45}
      SEED-IV, across:
        published: {accuracy: 28.98, macro_f1: 24.56}
      DEAP valence, across:
        published: {accuracy: 49.58, macro_f1: 48.49}
      DEAP arousal, across:
        published: {accuracy: 51.48, macro_f1: 50.95}

  DGCNN:
    keys: >-
      model=dgcnn model.width=64 model.hidden=256 model.optimizer=adamw model.weight_decay=0.0001
    departures:
      - >-
        This DGCNN has the order and the widths of LibEER's, but its adjacency is symmetric, its
        weights start otherwise, it drops out once where LibEER's does three times, and its hidden
        layer has a ReLU.
      - >-
        LibEER adds 0.01 times the norm of each of DGCNN's parameters to the loss, and gives AdamW
        an epsilon of 0.0001, neither of which is done here.
    cells:
      SEED, within:
        keys: model.batch_size=32 model.lr=0.0015 model.epochs=80
        published: {accuracy: 82.55, macro_f1: 79.89}
      SEED-IV, within:
        keys: model.batch_size=32 model.lr=0.001 model.epochs=150
        published: {accuracy: 52.39, macro_f1: 45.94}
      DEAP valence, within:
        keys: model.batch_size=512 model.lr=0.01 model.epochs=150 model.width=128
        published: {accuracy: 56.07, macro_f1: 49.08}
      DEAP arousal, within:
        keys: model.batch_size=512 model.lr=0.01 model.epochs=150 model.width=128
        published: {accuracy: 62.68, macro_f1: 53.94}
      SEED, across:
        keys: model.batch_size=16 model.lr=0.001 model.epochs=150
        published: {accuracy: 60.87, macro_f1: 57.22}
      SEED-IV, across:
        keys: model.batch_size=32 model.lr=0.0015 model.epochs=150
        published: {accuracy: 42.54, macro_f1: 43.10}
      DEAP valence, across:
        keys: model.batch_size=512 model.lr=0.01 model.epochs=150 model.width=128
        published: {accuracy: 49.91, macro_f1: 47.09}
        departures: &dgcnn_across_deap
          - >-
            LibEER's two published figures for DGCNN across DEAP's subjects are the same, probably
            by a slip.
          - >-
            No recipe was found for DGCNN across DEAP's subjects, so those cells take the one that
            LibEER uses within them.
      DEAP arousal, across:
        keys: model.batch_size=512 model.lr=0.01 model.epochs=150 model.width=128
        published: {accuracy: 49.91, macro_f1: 47.09}
        departures: *dgcnn_across_deap
      SEED, first nine trials:
        keys: model.batch_size=16 model.lr=0.0015 model.epochs=80
        published: 89.48 ± 8.49

  EEGNet:
    keys: feature=raw model=eegnet model.scale_with_rate=false model.weight_decay=0.0001
    tasks: *main_table
    departures:
      - &offsets >-
        Here each channel's offset is removed from every trial and baseline, whereas LibEER gives
        the networks for raw signal the samples with their offsets.
      - >-
        This EEGNet follows Lawhern et al., with depthwise spatial filters of limited norm, whereas
        LibEER's spatial layer mixes all the temporal filters and clips its output at 1.
    cells:
      SEED, within:
        keys: model.batch_size=256 model.lr=0.001 model.epochs=100
        published: {accuracy: 58.81, macro_f1: 54.41}
      SEED-IV, within:
        keys: model.batch_size=512 model.lr=0.001 model.epochs=150
        published: {accuracy: 29.89, macro_f1: 26.59}
      DEAP valence, within:
        keys: model.batch_size=256 model.lr=0.02 model.epochs=300
        published: {accuracy: 51.50, macro_f1: 47.85}
      DEAP arousal, within:
        keys: model.batch_size=256 model.lr=0.02 model.epochs=300
        published: {accuracy: 61.30, macro_f1: 53.26}
        departures:
          - >-
            LibEER's command for EEGNet on DEAP's arousal within subjects takes windows of 4 s, a
            second apart, whereas that cell here has the 1 s windows of all the others.
      SEED, across:
        keys: model.batch_size=256 model.lr=0.001 model.epochs=100
        published: {accuracy: 38.19, macro_f1: 31.83}
        departures:
          - >-
            No recipe was found for EEGNet across SEED's subjects, so that cell takes the one that
            LibEER uses within them.
      SEED-IV, across:
        keys: model.batch_size=128 model.lr=0.001 model.epochs=150
        published: {accuracy: 28.19, macro_f1: 28.35}
      DEAP valence, across:
        keys: model.batch_size=128 model.lr=0.02 model.epochs=300
        published: {accuracy: 52.36, macro_f1: 49.74}
      DEAP arousal, across:
        keys: model.batch_size=512 model.lr=0.02 model.epochs=300
        published: {accuracy: 48.94, macro_f1: 48.94}

  TSception:
    keys: feature=raw model=tsception model.weight_decay=0.0001
    tasks: *main_table
    departures:
      - *offsets
      - >-
        LibEER's TSception drops the midline electrodes, whereas here they enter the filter over the
        whole scalp, and the pools keep a last, partial span of samples.
    cells:
      SEED, within:
        keys: model.batch_size=16 model.lr=0.001 model.epochs=200
        published: {accuracy: 64.01, macro_f1: 60.53}
      SEED-IV, within:
        keys: model.batch_size=16 model.lr=0.001 model.epochs=300
        published: {accuracy: 36.06, macro_f1: 32.77}
      DEAP valence, within:
        keys: model.batch_size=64 model.lr=0.001 model.epochs=300
        published: {accuracy: 51.52, macro_f1: 47.33}
        departures: &tsception_on_deap
          - >-
            For TSception on DEAP, only LibEER's recipe for valence across subjects was found, so
            all four cells take that one.
      DEAP arousal, within:
        keys: model.batch_size=64 model.lr=0.001 model.epochs=300
        published: {accuracy: 57.49, macro_f1: 50.75}
        departures: *tsception_on_deap
      SEED, across:
        keys: model.batch_size=32 model.lr=0.001 model.epochs=200
        published: {accuracy: 45.60, macro_f1: 43.54}
      SEED-IV, across:
        keys: model.batch_size=16 model.lr=0.001 model.epochs=300
        published: {accuracy: 34.19, macro_f1: 26.83}
      DEAP valence, across:
        keys: model.batch_size=64 model.lr=0.001 model.epochs=300
        published: {accuracy: 54.44, macro_f1: 48.94}
      DEAP arousal, across:
        keys: model.batch_size=64 model.lr=0.001 model.epochs=300
        published: {accuracy: 45.90, macro_f1: 45.56}
        departures: *tsception_on_deap
