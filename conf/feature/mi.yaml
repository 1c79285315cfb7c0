# Mutual information between channels: a matrix per band.
name: mi
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: null
order: 3  # the order of the Butterworth filters
zero_phase: true  # filter forwards and backwards
bins: 10  # equal-width bins over each channel's range in the window
