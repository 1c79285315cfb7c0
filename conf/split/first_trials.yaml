# SEED's standard split: in each session, trials 1–9 train and the rest test.
name: first_trials
train_trials: 9 # how many of each session's first trials train, by position where that is known
pooled: false # one model for everyone
