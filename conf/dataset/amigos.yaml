# AMIGOS: 40 subjects rate 16 short and 4 long videos from 1 to 9.
name: amigos
root: null  # the folder of Data_Preprocessed_PNN.mat; null looks in data/amigos
subjects: null  # a list such as [01,02]; null takes everyone
target: valence  # valence, arousal, dominance, liking, familiarity, quadrant or calm_stress
threshold: 5.0  # ratings above it are high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
videos: all  # all, short or long
