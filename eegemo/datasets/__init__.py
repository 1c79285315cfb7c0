"""The `dataset=` choices, which list a study's recordings and read them as labelled trials.

`base` says what a data set is. Each public data set has a module of its own name. For a user's own
study, start at `study`, on which `manifest`, `folder` and `bids_study` build. For arrays that a
program holds, start at `memory`.
"""
