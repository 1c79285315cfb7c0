# Simulated EEG that needs no download. Its scores say nothing about real EEG.
name: simulated
subjects: null # a list such as [01,02]; null takes everyone
n_subjects: 6 # how many subjects there are
n_trials: 24 # how many trials each subject has, over all sessions
n_sessions: 2 # how many sessions a subject's trials are divided among
n_channels: 32 # how many electrodes there are
n_classes: 2 # how many classes there are: 2 or 3
seconds: 15.0 # the length of each trial, after a 3 s baseline
sfreq: 128.0 # the sampling rate, in Hz
effect: 1.0 # how strongly the class marks the signal; 0 for not at all
signal: rhythms # power and phase coupling; or direction, for the direction of coupling alone
seed: 0 # decides the data, while the top-level seed decides splits and training
