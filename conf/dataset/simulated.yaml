# Simulated EEG that needs no download. Its scores say nothing about real EEG.
name: simulated
subjects: null # everyone; or a list such as [01,02]
n_subjects: 6
n_trials: 24 # per subject, over all sessions
n_sessions: 2
n_channels: 32
n_classes: 2 # 2 or 3
seconds: 15.0 # of each trial, after a 3 s baseline
sfreq: 128.0
effect: 1.0 # how strongly the class marks the signal; 0 for not at all
signal: rhythms # power and phase coupling; or direction, for the direction of coupling alone
seed: 0
