# DENS: subjects rate about 11 film clips, under a net of 128 electrodes.
# Run: eegemo download dens --subjects complete
name: dens
root: null  # the BIDS folder; null looks in data/dens
subjects: null  # a list such as [mit003,mit004]; null takes everyone
target: valence  # valence, arousal, dominance, liking, familiarity, relevance, quadrant, calm_stress
threshold: auto  # ratings above it are high; auto is the scale's middle; or median
at_threshold: low  # the class of a rating equal to the threshold: low or high
