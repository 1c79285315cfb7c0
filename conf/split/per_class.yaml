# LibEER's split within subjects: 60/20/20 of each class's trials.
name: per_class
test_share: 0.2
validation_share: 0.2 # no model trains on these trials
pooled: false # one model for everyone
