"""The methods paragraph of a report, and its BibTeX, written from a run's own records.

Each `_…_sentences` function yields the sentences on one step, from the data to the evaluation. In
their texts, [@key] cites an entry of references.bib. `describe_methods` joins the sentences.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegemo.core.entries import entry_name
from eegemo.core.text import counted, listed
from eegemo.datasets.base import NOISE_MARK, dataset_label, is_noise
from eegemo.evaluation.summary import Results
from eegemo.features.base import NAMED_BANDS
from eegemo.features.transfer import TE_BANDS
from eegemo.reporting.citations import with_citations
from eegemo.reporting.methods_files import save_methods
from eegemo.reporting.methods_losses import (
    lost_trial_sentences,
    lost_window_sentences,
    repair_sentences,
    subject_sentences,
    untested_subject_sentences,
)
from eegemo.reporting.wording import flag_meanings
from eegemo.splits.schemes import FirstTrials

Config = Mapping[str, Any]  # a run's config, or one group of its keys

_DATASETS = {
    "amigos": "AMIGOS [@mirandacorrea2021]",
    "deap": "DEAP [@koelstra2012]",
    "dens": "DENS [@dens]",
    "dreamer": "DREAMER [@katsigiannis2018]",
    "eegmat": "EEGMAT [@zyma2019]",
    "faced": "FACED [@chen2023]",
    "gameemo": "GAMEEMO [@alakus2020]",
    "imagined_emotion": "the Imagined Emotion Study [@onton2009]",
    "sam40": "SAM 40 [@ghosh2022]",
    "seed": "SEED [@zheng2015]",
    "seed_iv": "SEED-IV [@zheng2019]",
    "simulated": "a simulation",
}
_FEATURES = {
    "covariance": "the covariance between channels",
    "dasm": "the left less the right differential entropy of mirrored channels [@duan2013]",
    "de": "differential entropy [@duan2013]",
    "log_covariance": "the matrix logarithm [@arsigny2006] of the covariance between channels",
    "mi": "the mutual information between channels",
    "pcc": "Pearson's correlation between channels",
    "peripheral": "statistics of the peripheral signals",
    "plv": "the phase-locking value between channels [@lachaux1999]",
    "psd": "the log power spectral density",
    "rasm": "the left over the right differential entropy of mirrored channels [@duan2013]",
    "raw": "the signal itself",
    "te": "the transfer entropy between channels [@schreiber2000]",
    "te_hog": "histograms of oriented gradients [@dalal2005] of the transfer entropy between "
    "channels [@schreiber2000]",
}
_MODELS = {
    "ccnn": "a continuous convolutional network [@liang2023]",
    "cnn": "a two-block convolutional network without shortcuts [@zhang2025]",
    "dgcnn": "a dynamical graph convolutional network [@song2020]",
    "eegnet": "EEGNet [@lawhern2018]",
    "ensemble": "an average of classical models",
    "knn": "k nearest neighbours [@cover1967]",
    "logreg": "logistic regression with an L2 penalty",
    "majority": "a constant, the most frequent class of its training set",
    "rcnn": "a two-block residual convolutional network [@zhang2025]",
    "ridge": "a ridge classifier [@hoerl1970]",
    "riemann": "logistic regression in the Riemannian tangent space",
    "svm": "a support vector machine with an RBF kernel [@cortes1995]",
    "tsception": "TSception [@ding2023]",
}
_ADAPTATIONS = {
    "adabn": "adaptive batch normalisation [@li2018]",
    "coral": "Deep CORAL [@sun2016]",
    "dann": "domain-adversarial training [@ganin2016]",
    "own": "that training procedure",
}
_TRANSFORMS = {
    "band_mask": "masking one frequency band",
    "electrode_dropout": "electrode dropout",
    "noise": "Gaussian noise",
    "time_mask": "masking a stretch of time",
}
_SCALINGS = {
    "train": "Features were z-scored with the statistics of each training set",
    "window": "Each window's features were z-scored over its own values",
    "none": "Features were not scaled",
    "subject": "Features were z-scored within each subject, test windows included",
    "session": "Features were z-scored within each session, test windows included",
    "calibration": "Each subject's mean over their calibration trials was subtracted, and "
    "features were then z-scored with the statistics of each training set",
    "running": "Each training subject was centred on the mean of their training windows, and each "
    "test subject on the running mean of their test windows so far. Features were then z-scored "
    "with the statistics of each training set",
}
_BASELINES = {
    "last": "its value in the baseline's last second",
    "mean": "its mean over the baseline's seconds",
    "whole": "its value over the whole baseline",
}
_EYE_METHODS = {"regression": "regression on the EOG", "ica": "independent component analysis"}
_OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD"}
_MONITORS = {
    "balanced_accuracy": "highest balanced accuracy",
    "accuracy": "highest accuracy",
    "macro_f1": "highest macro F1",
    "loss": "lowest loss",
}
# The features that eegemo does not compute, and whose signal it never sees.
_READY_MADE = {
    "given": "features that we had computed beforehand",
    "published": "the publisher's features {variable}",
}
# A model is a network if it has all of these keys. A plugin's classical model may have some.
_NETWORK_KEYS = {"epochs", "lr", "batch_size", "patience", "validation_share"}
# These keys of a network get a sentence, or change no result, so they are not listed.
_RECIPE_KEYS = _NETWORK_KEYS | {"optimizer", "test_curves", "init", "freeze"}
# A key with one of these values is disabled or automatic, and is not listed.
_UNREMARKABLE_VALUES = (None, False, "none", "auto")


@dataclass(frozen=True)
class Methods:
    """A paragraph for a paper's methods section, and the entries that it cites."""

    text: str
    bibtex: str

    def save(self, folder: Path) -> bool:
        """Write `methods.txt` and `references.bib`. Return False if the user's edits are kept."""
        return save_methods(folder, self.text, self.bibtex)


def describe_methods(config: Config, results: Results, analysis: Sequence[str] = ()) -> Methods:
    """Write the methods of a run.

    Args:
        config: Every key of the run, as in `Run.full_config`.
        analysis: Sentences on what was done beyond the run, such as a permutation test.
    """
    sentences = [
        *_data_sentences(config["dataset"], results),
        *_signal_sentences(config, results),
        *_feature_sentences(config),
        *_model_sentences(config, results),
        *_evaluation_sentences(config, results),
        *flag_meanings(results).values(),
        *analysis,
        *_device_sentences(config, results),
        _versions_sentence(config, results),
    ]
    text, bibtex = with_citations(" ".join(sentences))
    return Methods(text, bibtex)


def _cite_dataset(label: str) -> str | None:
    """Name and cite the built-in data set of a `dataset_label`. Return None for any other."""
    if label.endswith(NOISE_MARK):
        original = _DATASETS[label.removesuffix(NOISE_MARK)]
        return f"a simulation of Gaussian noise in the shape of {original}"
    return _DATASETS.get(label)


def _data_sentences(dataset: Config, results: Results) -> Iterator[str]:
    """Describe the data set, its classes, and what of it was not used."""
    source = _cite_dataset(dataset_label(dataset)) or dataset["title"] or "our own recordings"
    yield from subject_sentences(source, results)
    if dataset["exclude"]:
        yield f"These subjects were excluded beforehand: {listed(dataset['exclude'])}."
    sessions = dataset.get("sessions")
    if isinstance(sessions, list):  # a plugin's key of this name may be a count
        yield f"Only these sessions were used: {listed(sessions)}."
    yield from lost_trial_sentences(results)

    classes = [
        f"{name} ({counted(count.trials, 'trial')})" for name, count in results.class_counts.items()
    ]
    yield f"The classes were {listed(classes)}."
    yield _label_sentence(results.label_rule, dataset)
    if dataset.get("stimulus_column") == "event":
        yield "Each trial's marker identified its stimulus."
    if is_noise(dataset):
        yield "The noise was independent of the classes, and any ratings were drawn at random."

    offset = dataset["offset_seconds"]
    if offset:
        side = "after" if offset > 0 else "before"
        yield f"Each trial began {abs(offset):g} s {side} its marker."
    crop = dataset["crop_seconds"]
    if crop:
        end = "first" if crop > 0 else "last"
        yield f"Only the {end} {abs(crop):g} s of each trial were used."


def _label_sentence(rule: str, dataset: Config) -> str:
    """Say where the classes came from. A `label_rule` names their origin, or defines them."""
    pattern = dataset.get("original", dataset).get("pattern")
    rule = rule.replace(f"{{label}} in {pattern}", "the name of its file or folder")
    if " is " in rule:
        return f"They were defined thus: {rule}."
    return f"Each trial's class came from {rule}."


def _signal_sentences(config: Config, results: Results) -> Iterator[str]:
    """Describe the way from the recorded signal to its windows."""
    window = config["window"]
    if config["feature"]["name"] in _READY_MADE:
        yield f"There were {results.n_windows:,} windows, {window['seconds']:g} s apart."
        yield from _sequence_sentences(config)
        return
    yield f"We analysed {counted(len(results.channels), 'EEG channel')} at {results.sfreq:g} Hz."
    if results.cleaning is not None:
        preprocess = config["preprocess"]
        by_window = preprocess.get("repair_by") == "window" and not preprocess["eyes"]
        yield from repair_sentences(results.cleaning, by_window)
    yield f"In preprocessing, {listed(_preprocessing_steps(config['preprocess'], results))}."
    if results.trial_seconds:
        durations = dict.fromkeys(f"{round(seconds, 1):g}" for seconds in results.trial_seconds)
        yield f"The trials, as used, lasted {'–'.join(durations)} s."
    if window["seconds"] == "trial":
        yield "Each trial was one window."
    else:
        overlap = f"{window['overlap']:.0%}" if window["overlap"] else "no"
        yield f"Trials were cut into windows of {window['seconds']:g} s, with {overlap} overlap."
    if results.cleaning is not None:
        yield from lost_window_sentences(results.cleaning)
    yield f"We used {counted(results.n_windows, 'window')}."
    yield from _sequence_sentences(config)


def _sequence_sentences(config: Config) -> Iterator[str]:
    """Describe `window.sequence`, and how the model took a sequence."""
    length = config["window"].get("sequence", 1)
    if length == 1:
        return
    yield (
        f"Each input was a sequence of {length} consecutive windows of one trial, and no window "
        "was in both a training and a test sequence."
    )
    if not _is_network(config["model"]):
        yield "The model took the mean of a sequence's scaled windows."
    elif config["model"]["name"] != "module":
        yield "The network encoded each window, and a gated recurrent unit read them in order."


def _preprocessing_steps(preprocess: Config, results: Results) -> Iterator[str]:
    """Yield a clause for each step of the preprocessing."""
    if preprocess["reference"] == "average":
        yield "the signal was re-referenced to the common average"
    elif preprocess["reference"]:
        yield f"the signal was re-referenced to {listed(preprocess['reference'])}"
    else:
        yield "the recorded reference was kept"
    if preprocess["mains"]:
        yield f"hum at {preprocess['mains']} Hz and its harmonics was removed"
    if preprocess["sfreq"]:
        yield f"the rate was brought to {preprocess['sfreq']:g} Hz"
    if preprocess["drift"]:
        yield f"a zero-phase high-pass at {preprocess['drift']:g} Hz removed drift"
    if preprocess["eyes"]:
        yield _describe_eye_removal(results)
    if preprocess["band"]:
        yield f"a zero-phase Butterworth filter of order 4 kept {_format_band(preprocess['band'])}"
    elif not preprocess["drift"]:
        yield "no further band-pass was applied"
    if preprocess.get("subtract_baseline"):  # older runs lack this key
        yield "the mean waveform of the baseline's seconds was subtracted from each second"


def _describe_eye_removal(results: Results) -> str:
    """Say how eye artefacts were removed. An older run did not record which method served."""
    methods = results.eye_methods or _EYE_METHODS
    how = ", or else by ".join(name for key, name in _EYE_METHODS.items() if key in methods)
    clause = f"eye artefacts were removed by {how}"
    if any(warning.startswith("Eye artefacts were left") for warning in results.warnings):
        clause += " (except where that was not possible)"
    return clause


def _feature_sentences(config: Config) -> Iterator[str]:
    """Describe the feature, or each one of a fusion, and the scaling."""
    feature = config["feature"]
    parts = feature["of"] if feature["name"] == "fusion" else [feature]
    descriptions = ", and by ".join(_describe_feature(part) for part in parts)
    yield f"Each window was described by {descriptions}."
    if any(part["name"] == "covariance" for part in parts):
        yield "Covariance matrices were mapped to the tangent space [@barachant2012]."
    yield f"{_SCALINGS[config['normalize']]}."
    if config["normalize"] == "running":
        running = config["running"]
        order = "a random order" if running["order"] == "random" else "order"
        yield (
            f"The running mean began at the training mean, which counted as "
            f"{running['prior_seconds']:g} s, and took each subject's trials in {order}."
        )


def _describe_feature(feature: Config) -> str:
    """Name one feature, with its bands, its baseline and its other keys."""
    name = feature["name"]
    if name in _READY_MADE:
        text = _READY_MADE[name].format(**feature)
        if feature["bands"]:
            text += f", in the bands {listed(feature['bands'])}"
        return text

    unlisted_keys = {"name", "baseline", "fast"}
    if name == "de" and feature.get("log_base") == "e":  # only another base is worth saying
        unlisted_keys.add("log_base")
    if name not in _FEATURES:  # a plugin's `bands` may hold anything, so all its keys are listed
        text = f"the feature “{name}”"
    elif feature.get("bands"):
        named_bands = TE_BANDS if name in ("te", "te_hog") else NAMED_BANDS
        bands = listed(_format_band(band, named_bands) for band in feature["bands"])
        text = f"{_FEATURES[name]} at {bands}"
        unlisted_keys.add("bands")
    else:
        text = _FEATURES[name]
        unlisted_keys.update(["order", "zero_phase"])  # with no bands, no filter uses them
    if feature["baseline"] in _BASELINES:
        text += f", less {_BASELINES[feature['baseline']]}"
    return text + _format_settings(feature, unlisted_keys)


def _model_sentences(config: Config, results: Results) -> Iterator[str]:
    """Describe the classifier and its training."""
    yield f"The classifier was {_describe_classifier(config)}."
    if results.scored_model is not None:
        yield f"It had been trained on {results.scored_model.dataset}, and was applied unchanged."
    elif _is_network(config["model"]):
        yield from _network_training_sentences(config, results)
    elif config["model"]["name"] in _MODELS:  # how a plugin's model is trained is not known
        yield from _classical_training_sentences(config, results)


def _describe_classifier(config: Config) -> str:
    """Name the classifier, with those of its keys that no other sentence describes."""
    model = config["model"]
    name = _name_user_code(model, "network") or _name_user_code(model, "estimator")
    if name is None:
        name = _MODELS.get(model["name"], f"the model “{model['name']}”")

    unlisted_keys = {"name", "class_weight"}
    unlisted_keys.update(key for key, value in model.items() if _is_target(value))
    if config["adapt"] not in ("coral", "dann"):  # only these add a loss to be weighted
        unlisted_keys.add("adapt_weight")
    if _is_network(model):
        unlisted_keys.update(_RECIPE_KEYS)
        if _lists_transforms(model):
            unlisted_keys.add("augment")
        if _describe_monitor(model):
            unlisted_keys.add("monitor")
    return name + _format_settings(model, unlisted_keys)


def _classical_training_sentences(config: Config, results: Results) -> Iterator[str]:
    """Describe which settings were searched, and how the classes were weighted."""
    model = config["model"]
    # An ensemble's `of` lists its members, and not candidates to choose from.
    searched = [key for key, value in model.items() if key != "of" and _is_grid(value)]
    validation_set = _validation_set_of(config["split"])
    if searched and validation_set:
        yield f"The score on {validation_set} chose {listed(searched)}."
    elif searched:
        yield from _search_sentences(listed(searched), results)
    yield _weighting_sentence(_has_class_weights(model, results))


def _search_sentences(keys: str, results: Results) -> Iterator[str]:
    """Say that cross-validation chose these keys' values, for those models where it could."""
    n_models = len(results.cells)
    n_unsearched = _count_unvalidated(results)
    if n_unsearched < n_models:
        yield f"Cross-validation within each training set chose {keys}."
    if n_unsearched:
        yield (
            f"For {n_unsearched} of {counted(n_models, 'model')} the training set was too small "
            f"to choose {keys}, and the first candidate was used."
        )


def _count_unvalidated(results: Results) -> int:
    """Count the models that are known to have had no validation windows."""
    recorded = [fold.validation for fold in results.cells if fold.validation]
    return sum(not validation.n_windows for validation in recorded)


def _describe_drawn_validation(results: Results) -> str:
    """Say what a network set aside to validate on, as in "3 of its 9 training trials"."""
    recorded = [fold.validation for fold in results.cells if fold.validation]
    parts = []
    for unit in dict.fromkeys(entry.unit for entry in recorded if entry.unit):
        n_validating = _format_range(entry.n_groups for entry in recorded if entry.unit == unit)
        n_groups = _format_range(entry.of_groups for entry in recorded if entry.unit == unit)
        plural = "stimuli" if unit == "stimulus" else f"{unit}s"
        parts.append(f"{n_validating} of its {n_groups} training {plural}")
    if parts:
        return ", or else ".join(parts)
    if results.shares is None:
        return "part of its training set"
    share = results.shares.validation / (results.shares.train + results.shares.validation)
    return f"{share:.0%} of its training windows"


def _format_range(counts: Iterable[int]) -> str:
    """Return "3", or "3–5" where the counts differ."""
    lowest, *others = sorted(set(counts))
    return f"{lowest:,}–{others[-1]:,}" if others else f"{lowest:,}"


def _network_training_sentences(config: Config, results: Results) -> Iterator[str]:
    """Describe a network's pretraining, loss, optimizer, early stopping and adaptation."""
    model = config["model"]
    if results.pretraining:
        sources = []
        for source in results.pretraining:
            study = _cite_dataset(source.dataset) or "a study"
            sources.append(f"{counted(source.n_subjects, 'subject')} of {study}")
        layers_were = "its last layer alone was" if model["freeze"] else "all its layers were"
        yield f"It was pretrained on {listed(sources)}, and {layers_were} fine-tuned."

    user_loss = _name_user_code(model, "loss")
    loss = user_loss or "cross-entropy"
    epochs = counted(config["trainer"]["max_epochs"] or model["epochs"], "epoch")
    steps = f"{_describe_optimizer(model)}, in batches of {model['batch_size']}"
    if procedure := _name_user_code(model, "classifier"):
        # What that code minimises, and with which of these it does so, is not known here.
        yield f"It was trained by {procedure}, for up to {epochs}."
        yield f"That procedure was given {loss} and {steps}."
    else:
        yield f"It minimised {loss} with {steps} and for up to {epochs}."
        has_class_weights = _has_class_weights(model, results)
        if has_class_weights or not user_loss:  # a user's loss may have weights of its own
            yield _weighting_sentence(has_class_weights)
    if schedule := _name_user_code(model, "schedule"):
        yield f"The learning rate followed {schedule}."
    if _lists_transforms(model) and model["augment"]:
        transforms = ", then by ".join(map(_describe_transform, model["augment"]))
        yield f"Each training batch was augmented by {transforms}."

    had_no_validation_data = results.shares is not None and not results.shares.validation
    drew_validation_set = model["patience"] and not had_no_validation_data
    validation_set = _validation_set_of(config["split"])
    if validation_set:
        patience = f", with a patience of {model['patience']}" if model["patience"] else ""
        yield f"The epoch was chosen on {validation_set}{patience}."
    elif drew_validation_set:
        yield (
            f"Each model set aside {_describe_drawn_validation(results)} for validation. The epoch "
            f"was chosen on those, with a patience of {model['patience']}."
        )
    criterion = _describe_monitor(model)
    if criterion and (validation_set or drew_validation_set):
        yield f"The epoch with the {criterion} there was kept."
    n_unvalidated = _count_unvalidated(results)
    if drew_validation_set and n_unvalidated:
        yield (
            f"For {n_unvalidated} of {counted(len(results.cells), 'model')} there was too little "
            "to set aside, and the last epoch was kept."
        )
    elif not validation_set and not drew_validation_set:
        yield "Nothing was set aside for validation, and the last epoch was kept."
    if config["adapt"] != "none":
        yield f"It was adapted to the unlabelled test windows by {_ADAPTATIONS[config['adapt']]}."


def _describe_optimizer(model: Config) -> str:
    """Name the optimizer with its learning rate, which may be one of its own arguments."""
    optimizer = model["optimizer"]
    if not _is_target(optimizer):
        name = _OPTIMIZERS.get(optimizer, optimizer)
    elif "lr" in optimizer:
        return _format_target(optimizer)
    else:
        name = _format_target(optimizer)
    return f"{name}, at a learning rate of {model['lr']:g}"


def _lists_transforms(model: Config) -> bool:
    """Whether `augment` is eegemo's key. An older run lacks it, and a plugin may have its own."""
    entries = model.get("augment")
    if not isinstance(entries, list):
        return False
    return all(_is_target(entry) or entry_name(entry) in _TRANSFORMS for entry in entries)


def _describe_transform(entry: Config) -> str:
    """Name an entry of `model.augment` with its arguments, as in "Gaussian noise [sd 0.1]"."""
    if _is_target(entry):
        return _format_target(entry)
    # A 0 is listed too, since it means that the transform did nothing.
    settings = [
        f"{key} {_format_value(value)}"
        for key, value in entry.items()
        if key != "name" and value is not None
    ]
    return f"{_TRANSFORMS[entry['name']]} [{'; '.join(settings)}]"


def _validation_set_of(split: Config) -> str | None:
    """Name the validation set of a split that has its own, such as `split=fixed` may."""
    if split.get("validation") == "test":
        return "the test windows"
    if split.get("validation") or split.get("validation_share"):
        return "the validation set"
    return None


def _describe_monitor(model: Config) -> str | None:
    """Say what chose the epoch. An older run lacks the key, and a plugin may have its own."""
    return _MONITORS.get(str(model.get("monitor")))


def _has_class_weights(model: Config, results: Results) -> bool:
    """Whether class weights were asked for, and no fold records that it could not use them."""
    if model["class_weight"] != "balanced":
        return False
    return all(fold.chosen.get("class_weights", True) for fold in results.cells)


def _weighting_sentence(has_class_weights: bool) -> str:
    """Say whether each class or each window had the same weight in training."""
    unit = "class" if has_class_weights else "window"
    return f"Every {unit} had the same weight in training."


def _evaluation_sentences(config: Config, results: Results) -> Iterator[str]:
    """Describe the split, what the score is a mean of, and how its interval was made."""
    seeds = f"seed {config['seed']}"
    if config["split"].get("seed") is not None:
        seeds += f", and seed {config['split']['seed']} for the split"
    yield f"The protocol was: {_protocol_of(config['split'], results)} ({seeds})."
    if len(results.cells) > 1:
        yield f"That made {len(results.cells):,} models."
    yield from untested_subject_sentences(results)
    if results.scored_over == "pool":
        yield "All test windows were scored together."
    else:
        subjects = counted(len(results.scored_subjects), "subject")
        yield f"Each subject was scored on their test windows, and we give the mean of {subjects}."
    if results.interval_method:
        yield results.interval_method


def _protocol_of(split: Config, results: Results) -> str:
    """Return the run's protocol. Earlier releases left the sessions out of `first_trials`'s."""
    if split["name"] != "first_trials" or results.scored_model:
        return results.protocol
    whose = FirstTrials(pooled=split["pooled"]).whose_model()
    return re.sub(r"(?<=one model )[^,]*", whose, results.protocol)


def _device_sentences(config: Config, results: Results) -> list[str]:
    """Say what the networks ran on, which moves their scores as a seed does."""
    if not results.device or not _is_network(config["model"]):
        return []
    hardware = re.sub(r"\bcuda\b", "a GPU", results.device)
    hardware = re.sub(r"\bmps\b", "an Apple GPU", hardware)
    hardware = re.sub(r"\bcpu\b", "a CPU", hardware)
    action = "The network ran" if results.scored_model else "Training ran"
    return [f"{action} on {hardware}."]


def _versions_sentence(config: Config, results: Results) -> str:
    """Name the versions of eegemo, Python and the libraries that this kind of model uses."""
    versions = results.versions
    names = ["numpy", "scipy"]
    if _is_network(config["model"]):
        names += ["torch", "lightning"]
    names.append("scikit-learn")
    libraries = listed(f"{name} {versions[name]}" for name in names)
    return f"We used eegemo {versions['eegemo']} on Python {versions['python']}, with {libraries}."


def _format_settings(values: Config, unlisted_keys: Collection[str] = ()) -> str:
    """List the keys that are in effect, as in " [width 64; dropout 0.5]", or return ""."""
    settings = []
    for key, value in values.items():
        if key in unlisted_keys or value in _UNREMARKABLE_VALUES:
            continue
        name = key.replace("_", " ")
        settings.append(name if value is True else f"{name} {_format_value(value)}")
    if not settings:
        return ""
    return f" [{'; '.join(settings)}]"


def _format_value(value: Any) -> str:
    """Write the value of one key, which may hold keys of its own."""
    if _is_target(value):
        return _format_target(value)
    if isinstance(value, Mapping):
        return _format_settings(value).strip()
    if isinstance(value, list):
        return ", ".join(_format_value(item) for item in value)
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


def _name_user_code(model: Config, key: str) -> str | None:
    """Name the user's class or function under a key of the model, if one is there."""
    value = model.get(key)
    return _format_target(model[key]) if _is_target(value) else None


def _format_target(values: Config) -> str:
    """Name a `_target_` with its arguments, as in "mylab.Net [width 8]"."""
    return f"{values['_target_']}{_format_settings(values, {'_target_'})}"


def _is_target(value: object) -> bool:
    """Whether a key's value names a class or a function of the user's, by `_target_`."""
    return isinstance(value, Mapping) and "_target_" in value


def _is_network(model: Config) -> bool:
    """Whether these `model.*` keys are a network's. Only the stored keys can show that."""
    return model.keys() >= _NETWORK_KEYS


def _is_grid(value: object) -> bool:
    """Whether a key's value lists several candidates, for a search to choose from."""
    return isinstance(value, list) and len(value) > 1


def _format_band(band: str | Sequence[float], named_bands: Config = NAMED_BANDS) -> str:
    """Return "4–8 Hz" for a band's edges, and "4–8 Hz (theta)" for its name."""
    if not isinstance(band, str):
        return f"{band[0]:g}–{band[1]:g} Hz"
    if band in named_bands:
        return f"{_format_band(named_bands[band])} ({band})"
    return band
