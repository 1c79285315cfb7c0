# DEAP: 32 subjects rate 40 music videos from 1 to 9.
name: deap
root: null  # the folder that holds s01 … s32; null looks in data/deap
subjects: null  # a list such as [01,02]; null takes everyone
target: valence  # valence, arousal, dominance, liking, quadrant or calm_stress
threshold: 5.0  # ratings above it are high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
format: auto  # dat, mat or bdf; auto takes the first of these that is there
ratings_file: null  # participant_ratings.csv, which bdf needs; null looks in and beside root
