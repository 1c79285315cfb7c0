# Differential entropy on the left minus that on the right, per band and mirrored pair.
name: dasm
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: [theta, alpha, beta, gamma]
order: 3  # the order of the Butterworth filters
zero_phase: true  # filter forwards and backwards
baseline: auto  # what to subtract: none, whole, mean or last; auto is last where there is one
smoothing: none  # lds or kalman smooths over the windows of each trial
