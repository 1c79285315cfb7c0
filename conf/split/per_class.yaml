# LibEER's split within subjects: 60/20/20 of each class's trials.
#
# With `split.by_session=true split.seed=2024` it shuffles as LibEER's source does, though LibEER
# itself was not run to confirm the trials. Subjects whose classes come in the same order get the
# same trials, so on SEED everyone is tested on the same three clips.
name: per_class
test_share: 0.2 # the share of each class's trials that is tested
validation_share: 0.2 # no model trains on these trials
pooled: false # one model for everyone
