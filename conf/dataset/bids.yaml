# Any EEG data set in BIDS: see docs/study.md. `eegemo info FOLDER` shows what it holds.
name: bids
root: null  # the folder that holds sub-…
subjects: null  # a list of subjects, or null for everyone
task: null  # the task, or a list of tasks; null takes the only one, or all with a target
label_column: trial_type  # the column of events.tsv that holds the markers; null takes files whole
stimulus_column: auto  # the one that names what was shown, or event for the markers; auto is stim_file; null for none
target: auto  # auto for the classes in label_column; task; session; any table's column
threshold: 5.0  # a rating above this is high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
events: null  # the values that start a trial: [joy,sad], or {1:joy,2:sad}; null takes all
trial_seconds: null  # a trial's length; null takes the event's own duration
end_event: null  # the value that ends a trial, or a list of them
baseline_seconds: null  # take so many seconds before each trial as its baseline; at least 1
labels: null  # a table of labels or ratings to join to the trials
drop_channels: null  # electrodes to leave out, as if they had not been recorded: [Fp1,Fp2]
factors: null  # further columns that might go with the class, for audit to test: [site,sex]
class_map: null  # the class of each value of the target: {calm1:calm,calm2:calm,fear:tense}
answers: null  # the rating or class that a later marker gives: {901:1,902:2,903:3}
questions: null  # where a trial has several, the marker that asks each: {800:valence,801:arousal}
offset_seconds: null  # a trial begins this long after its marker
crop_seconds: null  # keep only so much of each trial's beginning, or if negative of its end
bad_channels: auto  # interpolate, drop (for everyone) or keep; auto drops only those bad everywhere
sfreq: null  # Hz, for files that do not state their rate
channel_names: null  # for files that do not name their electrodes; "-" skips a channel
unit: null  # V, mV, uV or auto, for files that state none or an impossible one
encoding: null  # of the tables; null detects it
unmatched: refuse  # refuse or skip, where a table has rows with no trial and trials with no row
stimuli_by_class: null  # true if each class numbers its own clips; null warns where that seems so
