# A folder of your own recordings: see docs/study.md. `eegemo info FOLDER` proposes a pattern.
name: folder
root: null  # the folder of recordings
pattern: null  # the paths in it, such as '{label}/{subject}_{session}_{trial}.npz'
subjects: null  # a list of subjects, or null for everyone
labels: null  # a table of labels or ratings to join, or a schedule of start, end and label
target: auto  # auto for {label}; another name in the pattern, a column of that table, or quadrant
drop_channels: null  # electrodes to leave out, as if they had not been recorded: [Fp1,Fp2]
factors: null  # further columns that might go with the class, for audit to test: [site,sex]
class_map: null  # the class of each value of the target: {calm1:calm,calm2:calm,fear:tense}
threshold: 5.0  # a rating above this is high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
events: null  # the markers that start a trial: [joy,sad], or each one's class as {1:joy,2:sad}
trial_seconds: null  # a marked trial's length; null takes the event's own duration
end_event: null  # the marker that ends a trial, or a list of them
baseline_seconds: null  # take so many seconds before each marked trial as its baseline; at least 1
state_column: null  # a column with a class on every sample; each run of one value is a trial
offset_seconds: null  # a trial begins this long after its marker, or after its file's start
crop_seconds: null  # keep only so much of each trial's beginning, or if negative of its end
sfreq: null  # Hz, for files that do not state their rate
channel_names: null  # for files that do not name their electrodes; "-" skips a column
unit: null  # V, mV, uV or auto, for files that state none or an impossible one
variable: null  # the array to read, in .npz and .mat files that hold several
row_order: sorted  # sorted puts sessions such as pre and post in order of time; listed keeps them alphabetical
unmatched: refuse  # refuse or skip, where a table has rows with no trial and trials with no row
stimulus_column: auto  # what names the clips: a column, or event for the markers; auto is stimulus; null for none
stimuli_by_class: null  # true if each class numbers its own clips; null warns where that seems so
