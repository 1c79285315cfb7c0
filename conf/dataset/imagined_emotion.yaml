# The Imagined Emotion Study: 34 subjects, 15 emotions. Run: eegemo download imagined_emotion
name: imagined_emotion
root: null  # the BIDS folder; null looks in data/imagined_emotion
subjects: null  # a list such as [01,02]; null takes everyone
target: valence  # valence (negative or positive) or emotion (15 classes)
