# Log power spectral density per band and channel.
name: psd
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: [theta, alpha, beta, gamma]
baseline: auto  # what to subtract: none, whole, mean or last; auto is last where there is one
layout: auto  # grid (9×9) or channels; auto is the grid when every channel has a cell
smoothing: none  # lds or kalman smooths over the windows of each trial
