# Phase-locking value between channels: a matrix per band.
name: plv
# Names (delta, theta, alpha, beta, gamma), [low, high] pairs in Hz, or null for broadband.
bands: null
order: 3  # the order of the Butterworth filters
zero_phase: true  # filter forwards and backwards
fast: true  # has no effect; accepted for older commands
