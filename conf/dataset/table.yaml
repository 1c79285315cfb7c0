# Features in a CSV, TSV or XLSX table, with a row for each window: see docs/study.md.
name: table
root: null  # the table; or a folder of tables, or a path with * in it
pattern: null  # the paths in such a folder, such as '{subject}_{label}.csv'
subjects: null  # a list of subjects, or null for everyone
target: auto  # the column of the classes or of a rating; auto is label, class, emotion or valence
ignore: null  # columns of numbers that are no features: [attention,'raw_*']
columns: null  # the role of a column whose name does not tell it: {who:subject,clip_no:trial}
factors: null  # further columns that might go with the class, for audit to test: [site,sex]
class_map: null  # the class of each value of the target: {calm1:calm,calm2:calm,fear:tense}
threshold: 5.0  # a rating above this is high; or median, for each subject's own
at_threshold: low  # the class of a rating equal to the threshold: low or high
step_seconds: null  # the time from one row to the next; null takes it from a time column, or 1
encoding: null  # such as cp1251 or shift_jis; null detects it
