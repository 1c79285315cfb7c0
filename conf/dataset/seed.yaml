# SEED: 15 subjects, three sessions of 15 film clips; negative, neutral or positive.
name: seed
root: null  # the folder that is or holds Preprocessed_EEG; null looks in data/seed
subjects: null  # a list such as [1,2]; null takes everyone
last_seconds: 180.0  # keep this much of each trial's end; null keeps all
