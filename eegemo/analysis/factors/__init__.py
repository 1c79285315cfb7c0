"""Whether something other than the brain could give a score. Every factor is treated alike.

A *factor* is anything known of a window but its EEG: the stimulus, the order, the session, the
length, the time since the onset, the signal's quality, the recording's set-up, the eyes, the
muscles, or a column that the user names.

- `known` lists a study's factors, each as the *views* in which a model could come to read it.
- `scoring` gives each its score with no EEG, on the run's own folds, and tests that score.
- `holding` asks what is left of the model's score with a factor held fixed.
- `judging` puts the two together, and names the confounds.
"""
