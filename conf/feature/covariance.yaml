# Shrunk covariance between channels: a positive definite matrix per band.
name: covariance
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: [theta, alpha, beta, gamma]
order: 3  # the order of the Butterworth filters
zero_phase: true  # filter forwards and backwards
shrinkage: auto  # weight of the scaled identity, from 0 to 1; auto estimates it per window (OAS)
