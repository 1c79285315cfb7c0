# Differential entropy per band and channel.
name: de
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: [theta, alpha, beta, gamma]
order: 3  # the order of the Butterworth filters
zero_phase: true  # filter forwards and backwards
baseline: auto  # what to subtract: none, whole, mean or last; auto is last where there is one
layout: auto  # grid (9×9) or channels; auto is the grid when every channel has a cell
log_base: e  # e for nats, or 2 for bits
smoothing: none  # lds or kalman smooths over the windows of each trial
