# The recordings as they are, whatever the data set suggests.
drift: null  # edge of a high-pass, in Hz
mains: null  # hum to remove, with its harmonics: 50 or 60
eyes: false  # remove eye artefacts: by regression on EOG channels, or else by ICA
band: null  # edges of a band-pass, as [low, high] in Hz
sfreq: null  # rate to resample to, in Hz
reference: null  # average, or electrodes such as [M1,M2]; null keeps it as recorded
repair: false  # interpolate the electrodes that are found to be bad
repair_by: window  # judge and repair each window by itself, or each whole trial
subtract_baseline: false  # subtract the mean waveform of the baseline's seconds from each second
allow_filtered_bands: false  # measure even a band that the filters have removed, with a warning
