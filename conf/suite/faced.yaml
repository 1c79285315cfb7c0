title: FACED, as foundation models are tested on it
description: >-
  Nine emotions from raw windows of 10 s. Of FACED's 123 subjects in order, the first 80 train, the
  next 20 validate and the last 23 are tested.
source: Wang et al., CBraMod, ICLR 2025, Table 2. OpenEEGBench uses the same split.
metric: balanced_accuracy

keys: >-
  feature=raw normalize=train
  model=eegnet model.monitor=balanced_accuracy model.epochs=50 model.patience=50
  model.batch_size=64 model.class_weight=none trainer.precision=32
departures:
  - >-
    Everyone saw the same 28 clips, here as in the original, so a model can score by telling which
    clip was shown, and moritz-gerster/faced-stimulus-confound finds that FACED's scores mostly do.
  - >-
    The original takes all 32 rows of FACED's pickles, whereas here the two at the ears are left
    out, which leaves the 30 scalp electrodes.
  - >-
    Each channel is z-scored on the training set and is resampled by a polyphase filter, both of
    which are this suite's choices.
  - >-
    CBraMod's fine-tuning keeps the epoch with the best validation kappa, whereas here it is the
    one with the best balanced accuracy.
  - >-
    The 50 epochs and the batches of 64 are the defaults of CBraMod's fine-tuning, but each network
    keeps its own optimizer and rate.
  - >-
    Where only FACED's BIDS release is present, it is filtered to 0.5–47 Hz here, and lacks the rest
    of the cleaning that the publisher gave the original's pickles.

# To try it on a few subjects, shorten the lists too:
#   dataset.subjects=[0,1,80,100] split.validation=[80] split.test=[100]
tasks:
  FACED:
    keys: >-
      dataset=faced dataset.target=emotion channels=all preprocess.sfreq=200 window.seconds=10
      split=fixed split.validation=[80-99] split.test=[100-122]
    average: windows
    leak_free: split.new_stimuli=true

methods:
  EEGNet:
    keys: model=eegnet
    departures:
      - >-
        The layers and the training of the original's EEGNet were not found, so this is EEGNet-8,2
        with its kernels and pools scaled to 200 Hz, trained by Adam at 0.001.
    cells:
      FACED: {published: 40.90}
  # eegemo has none of these networks, so their rows hold only the published figure.
  EEG Conformer:
    keys: null
    cells:
      FACED: {published: 45.59}
  BIOT:
    keys: null
    cells:
      FACED: {published: 51.18}
  LaBraM:
    keys: null
    cells:
      FACED: {published: 52.73}
  CBraMod:
    keys: null
    cells:
      FACED: {published: 55.09}
