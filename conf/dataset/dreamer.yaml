# DREAMER: 23 subjects rate 18 film clips from 1 to 5.
name: dreamer
root: null  # DREAMER.mat or its folder; null looks in data/dreamer
subjects: null  # a list such as [1,2]; null takes everyone
target: valence  # valence, arousal, dominance or quadrant
threshold: 3.0  # ratings above it are high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
last_seconds: null  # keep this much of each trial's end; null keeps all
