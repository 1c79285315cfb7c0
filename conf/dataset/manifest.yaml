# Your own recordings, listed in a CSV, TSV or XLSX table: see docs/study.md.
name: manifest
root: null  # the table, with the columns path and subject
subjects: null  # a list of subjects, or null for everyone
target: auto  # label, a rating column or quadrant; auto is label if there is one, else valence
threshold: 5.0  # a rating above this is high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
events: null  # the markers that start a trial: [joy,sad], or each one's class as {1:joy,2:sad}
trial_seconds: null  # a marked trial's length; null takes the event's own duration
end_event: null  # the marker that ends a trial, or a list of them
baseline_seconds: null  # take so many seconds before each marked trial as its baseline; at least 1
labels: null  # a table of labels or ratings to join, or a schedule of start, end and label
drop_channels: null  # electrodes to leave out, as if they had not been recorded: [Fp1,Fp2]
factors: null  # further columns that might go with the class, for audit to test: [site,sex]
class_map: null  # the class of each value of the target: {calm1:calm,calm2:calm,fear:tense}
answers: null  # the rating or class that a later marker gives: {901:1,902:2,903:3}
questions: null  # where a trial has several, the marker that asks each: {800:valence,801:arousal}
state_column: null  # a column with a class on every sample; each run of one value is a trial
offset_seconds: null  # a trial begins this long after its marker
crop_seconds: null  # keep only so much of each trial's beginning, or if negative of its end
sfreq: null  # Hz, for files that do not state their rate
channel_names: null  # for files that do not name their electrodes; "-" skips a column
unit: null  # V, mV, uV or auto, for files that state none or an impossible one
variable: null  # the array to read, in .npz and .mat files that hold several
encoding: null  # of the table, such as cp1251 or shift_jis; null detects it
row_order: sorted  # sorted ignores the order of the rows; listed takes it as that of the trials
unmatched: refuse  # refuse or skip, where a table has rows with no trial and trials with no row
stimulus_column: auto  # what names the clips: a column, or event for the markers; auto is stimulus; null for none
stimuli_by_class: null  # true if each class numbers its own clips; null warns where that seems so
