"""Reading BIDS folders: Pernet, Appelhoff, Gorgolewski et al., Scientific Data 6:103, 2019.

`dataset=bids` and the loaders of FACED, DENS and the Imagined Emotion Study are built from these:

- `files` finds the recordings, and the sidecars that describe each.
- `pointers` recognises files that a clone has not fetched.
- `events`, `channels` and `ratings` read the sidecars.
- `sources` turns recordings and their trials into `Source`s, without opening a recording.
- `signal` opens a recording as its sidecars describe it.
- `releases` names the public data sets that have a loader of their own.
- `survey` summarises the events for `eegemo info`.
"""
