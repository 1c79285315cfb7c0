from eegemo.datasets.base import file_span


def all_trials(dataset):
    """Every trial of the chosen subjects, in order."""
    return [trial for source in dataset.sources() for trial in dataset.read_trials(source)]


def classes_of(dataset):
    return [dataset.class_of(trial.label, trial.ratings) for trial in all_trials(dataset)]


def spans_of(dataset):
    """Each trial's start and end in its file, in seconds."""
    return [file_span(trial.signal)[1:] for trial in all_trials(dataset)]
