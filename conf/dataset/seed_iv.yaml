# SEED-IV: 15 subjects, three sessions of 24 film clips; neutral, sad, fear or happy.
name: seed_iv
root: null  # the folder that is or holds eeg_raw_data; null looks in data/seed_iv
subjects: null  # a list such as [1,2]; null takes everyone
