# Your own recordings, listed in a CSV, TSV or XLSX table: see docs/manifest.md.
name: manifest
root: null  # the table
subjects: null  # a list of subjects, or null for everyone
target: auto  # label, a rating column or quadrant; auto is label if there is one, else valence
threshold: 5.0  # a rating above this is high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold
events: null  # the markers that start a trial: [joy,sad], or each one's class as {1:joy,2:sad}
trial_seconds: null  # a marked trial's length; null takes the event's own duration
end_event: null  # or the marker that ends a trial
baseline_seconds: null  # take this much before each marked trial as its baseline
sfreq: null  # Hz, for files that do not state their rate
channel_names: null  # for files that do not name their electrodes; "-" skips a column
unit: null  # V, mV, uV or auto, for files that state none or an impossible one
encoding: null  # of the table, such as cp1251 or shift_jis; null detects it
