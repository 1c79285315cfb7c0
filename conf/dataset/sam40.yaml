# SAM 40: 40 subjects relax and do three stressful tasks, three times each, and rate their stress.
name: sam40
root: null  # the folder that holds raw_data and scales.xls; null looks in data/sam40
subjects: null  # a list such as [1,2]; null takes everyone
target: state  # state (relaxed or stressed), task, or stress (the rating from 1 to 10)
tasks: null  # some of [relax,arithmetic,mirror_image,stroop]; null takes all
threshold: 5.0  # ratings above it are high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
