# FACED: 123 subjects watch 28 videos, each aimed at one of nine emotions, and rate them from 0 to 7.
name: faced
root: null  # the BIDS folder, or the one that is or holds Processed_data; null looks in data/faced
subjects: null  # a list such as [000,001]; null takes everyone
target: emotion  # the video's emotion or valence; from BIDS also rated_valence, arousal, quadrant, …
threshold: 3.5  # ratings above it are high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
format: auto  # pkl or bids; auto takes the pickles if they are there and no rating is needed
channel_names: null  # a name for each of the pickles' 32 rows, - to skip one; null is the publisher's
