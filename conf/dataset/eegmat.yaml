# EEGMAT: 36 subjects at rest and during mental arithmetic. Fetch it with: eegemo download eegmat
name: eegmat
root: null  # the folder of SubjectNN_N.edf; null looks in data/eegmat
subjects: null  # a list such as [00,01]; null takes everyone
