def all_trials(dataset):
    """Every trial of the chosen subjects, in order."""
    return [trial for source in dataset.sources() for trial in dataset.read(source)]
