"""The methods paragraph of a report, and its BibTeX, written from a run's own records."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from eegemo.core.atomic import write_text
from eegemo.core.text import counted, listed
from eegemo.evaluation.flags import flag_meanings
from eegemo.features.base import NAMED_BANDS
from eegemo.features.transfer import TE_BANDS

Record = Mapping[str, Any]

# In these texts, [@key] cites an entry of references.bib.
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
}
_SCALINGS = {
    "train": "Features were z-scored with the statistics of each training set",
    "window": "Each window's features were z-scored over its own values",
    "none": "Features were not scaled",
    "subject": "Features were z-scored within each subject, test windows included",
    "session": "Features were z-scored within each session, test windows included",
    "calibration": "Each subject's mean over their calibration trials was subtracted, and "
    "features were then z-scored with the statistics of each training set",
}
_BASELINES = {
    "last": "its value in the baseline's last second",
    "mean": "its mean over the baseline's seconds",
    "whole": "its value over the whole baseline",
}
_OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD"}
# These keys of a network are put into words, or change no result.
_RECIPE_KEYS = {"optimizer", "lr", "batch_size", "epochs", "patience", "validation_share"}
_RECIPE_KEYS |= {"test_curves", "init", "freeze"}
_READY_MADE = {
    "given": "features that we had computed beforehand",
    "published": "the publisher's features {variable}",
}


@dataclass(frozen=True)
class Methods:
    """A paragraph for a paper's methods section, and the entries that it cites."""

    text: str
    bibtex: str

    def save(self, folder: Path) -> None:
        write_text(folder / "methods.txt", f"{self.text}\n")
        write_text(folder / "references.bib", self.bibtex)


def describe_methods(config: Record, results: Record, analysis: Sequence[str] = ()) -> Methods:
    """Write the methods of a run of any format, from its `config.yaml` and `results.json`.

    Args:
        analysis: Sentences on what was done beyond the run, such as a permutation test.
    """
    sentences = [
        *_data(config, results),
        *_signal(config, results),
        *_features(config, results),
        *_model(config, results),
        *_evaluation(config, results),
        *analysis,
        *flag_meanings(results).values(),
        _versions(config, results),
    ]
    text, entries = " ".join(sentences), _references()
    cited = dict.fromkeys(re.findall(r"\[@(\w+)\]", text))
    bibtex = "\n".join(entries[key] for key in cited if key in entries)
    for key in cited.keys() & entries.keys():
        text = text.replace(f"[@{key}]", f"({_author_and_year(entries[key])})")
    return Methods(text, bibtex)


def _data(config: Record, results: Record) -> Iterable[str]:
    dataset, counts = config["dataset"], results["class_counts"]
    source = dataset.get("title") or "our own recordings"
    classes = listed(f"{name} ({counted(n['trials'], 'trial')})" for name, n in counts.items())
    subjects = counted(len(results.get("label_digests") or results["per_subject"]), "subject")
    yield f"The data came from {_DATASETS.get(dataset['name'], source)}, with {subjects}."
    yield f"The classes were {classes}; labels: {results['label_rule']}."
    if excluded := dataset.get("exclude"):
        yield f"These subjects were excluded beforehand: {listed(excluded)}."
    if offset := dataset.get("offset_seconds"):
        side = "after" if offset > 0 else "before"
        yield f"Each trial began {abs(offset):g} s {side} its marker."
    if crop := dataset.get("crop_seconds"):
        yield f"Only the {'first' if crop > 0 else 'last'} {abs(crop):g} s of each trial were used."
    trials = sum("trial" in entry for entry in results["left_out"])
    whole = len(results["left_out"]) - trials
    lost = [counted(n, noun) for n, noun in ((trials, "trial"), (whole, "subject")) if n]
    if lost:
        yield f"{listed(lost)} could not be used or tested."


def _signal(config: Record, results: Record) -> Iterable[str]:
    steps, window = config["preprocess"], config["window"]
    if config["feature"]["name"] in _READY_MADE:
        yield f"There were {results['n_windows']:,} windows, {window['seconds']:g} s apart."
        return
    channels = counted(len(results["channels"]), "EEG channel")
    yield f"We analysed {channels} at {results['sfreq']:g} Hz."
    done = []
    if steps.get("repair"):
        done.append("bad electrodes were interpolated by spherical splines [@perrin1989]")
    if reference := steps.get("reference"):
        to = "the common average" if reference == "average" else listed(reference)
        done.append(f"the signal was re-referenced to {to}")
    else:
        done.append("the recorded reference was kept")
    if steps["mains"]:
        done.append(f"hum at {steps['mains']} Hz and its harmonics was removed")
    if steps["sfreq"]:
        done.append(f"the rate was brought to {steps['sfreq']:g} Hz")
    if steps["drift"]:
        done.append(f"a zero-phase high-pass at {steps['drift']:g} Hz removed drift")
    if steps["eyes"]:
        done.append("eye artefacts were removed (by regression on EOG, or else by ICA)")
    if band := steps["band"]:
        done.append(f"a zero-phase Butterworth filter of order 4 kept {_band(band)}")
    elif not steps["drift"]:
        done.append("no further band-pass was applied")
    yield f"In preprocessing, {listed(done)}."
    if window["seconds"] == "trial":
        yield f"Each trial was one window, giving {results['n_windows']:,}."
    else:
        overlap = f"{window['overlap']:.0%}" if window["overlap"] else "no"
        yield (
            f"Trials were cut into {results['n_windows']:,} windows of {window['seconds']:g} s, "
            f"with {overlap} overlap."
        )
    if "cleaning" in results:  # formats 1 and 2 did not look at the signal's quality
        yield from _cleaning(results["cleaning"])


def _cleaning(cleaning: Record) -> Iterable[str]:
    if bad := cleaning.get("bad_electrodes"):
        subjects = counted(len({row["subject"] for row in bad}), "subject")
        repaired = sum(row["repaired"] for row in bad)
        yield (
            f"Counting each session apart, we found {counted(len(bad), 'bad electrode')} in "
            f"{subjects}, and interpolated {repaired or 'none'}."
        )
    if limit := cleaning.get("reject"):
        named = "a limit set from that window alone" if limit == "auto" else f"{limit:g} µV"
        yield f"A window was rejected if its peak-to-peak range exceeded {named}."
    lost = cleaning.get("lost") or {}
    if any(row["share"] for row in lost.values()):
        shares = listed(f"{row['share']:.1%} of {name}" for name, row in lost.items())
        yield f"The windows left out as spoilt or marked bad were {shares}."


def _features(config: Record, results: Record) -> Iterable[str]:
    feature = config["feature"]
    parts = feature["of"] if feature["name"] == "fusion" else [feature]
    yield f"Each window was described by {', and by '.join(map(_feature, parts))}."
    if any(part["name"] == "covariance" for part in parts):
        yield "Covariance matrices were mapped to the tangent space [@barachant2012]."
    yield f"{_SCALINGS[config['normalize']]}."


def _feature(part: Record) -> str:
    if part["name"] in _READY_MADE:
        chosen = f", in the bands {listed(part['bands'])}" if part["bands"] else ""
        return _READY_MADE[part["name"]].format(**part) + chosen
    text = _FEATURES.get(part["name"], f"the feature “{part['name']}”")
    bands = part.get("bands") if part["name"] in _FEATURES else None  # a plugin's may be anything
    if bands:
        named = TE_BANDS if part["name"] in ("te", "te_hog") else NAMED_BANDS
        text += f" at {listed(_band(band, named) for band in bands)}"
    if part.get("baseline") in _BASELINES:
        text += f", less {_BASELINES[part['baseline']]}"
    told = ["bands"] if bands else ["order", "zero_phase"] * (part["name"] in _FEATURES)
    return text + _settings(part, {"name", "baseline", "fast", *told})


def _model(config: Record, results: Record) -> Iterable[str]:
    model = config["model"]
    targets = {key: _target(value) for key, value in model.items() if _is_target(value)}
    own, loss = targets.get("network") or targets.get("estimator"), targets.get("loss")
    name = own or _MODELS.get(model["name"], f"the model “{model['name']}”")
    unused = () if config.get("adapt") in ("coral", "dann") else ("adapt_weight",)
    told = {
        "name",
        "class_weight",
        *targets,
        *unused,
        *(_RECIPE_KEYS if _is_network(model) else ()),
    }
    yield f"The classifier was {name}{_settings(model, told)}."
    if scored := results.get("scored_model"):
        yield f"It had been trained on {scored['dataset']}, and was applied unchanged."
        return
    weighted = all(fold["chosen"].get("class_weights", True) for fold in results["cells"])
    weights = "class" if model["class_weight"] == "balanced" and weighted else "window"
    if not _is_network(model):
        searched = [key for key, value in model.items() if key != "of" and _is_grid(value)]
        if searched and model["name"] in _MODELS:
            yield f"Cross-validation within each training set chose {listed(searched)}."
        if model["name"] in _MODELS:
            yield f"Every {weights} had the same weight in training."
        return
    if results.get("pretraining"):
        earlier = (
            f"{counted(row['n_subjects'], 'subject')} of {_DATASETS.get(row['dataset'], 'a study')}"
            for row in results["pretraining"]
        )
        trained = "its last layer alone was" if model.get("freeze") else "all its layers were"
        yield f"It was pretrained on {listed(earlier)}, and {trained} fine-tuned."
    epochs = config["trainer"].get("max_epochs") or model["epochs"]
    optimizer = model.get("optimizer", "adam")  # format 1 had no other
    yield (
        f"It minimised {loss or 'cross-entropy'} with {_OPTIMIZERS.get(optimizer, optimizer)}, "
        f"at a learning rate of {model['lr']:g}, in batches of {model['batch_size']} and for up to "
        f"{counted(epochs, 'epoch')}."
    )
    if weights == "class" or not loss:  # a user's loss may have weights of its own
        yield f"Every {weights} had the same weight in training."
    if model["patience"] and (results.get("shares") or {}).get("validation", True):
        yield (
            "The epoch was chosen on validation data from within each training set, with a "
            f"patience of {model['patience']}."
        )
    if config.get("adapt", "none") != "none":
        yield f"It was adapted to the unlabelled test windows by {_ADAPTATIONS[config['adapt']]}."


def _evaluation(config: Record, results: Record) -> Iterable[str]:
    yield f"The protocol was: {results['protocol']} (seed {config['seed']})."
    if results["scored_over"] == "pool":
        yield "All test windows were scored together."
    else:
        scored = counted(sum(subject["scored"] for subject in results["per_subject"]), "subject")
        yield f"Each subject was scored on their test windows, and we give the mean of {scored}."
    if results["metrics"]["accuracy"]["ci95"]:
        yield results.get("interval_method") or "Intervals are Student's, over subjects, at 95%."


def _versions(config: Record, results: Record) -> str:
    versions = results["versions"]
    used = ["numpy", "scipy", *(["torch", "lightning"] if _is_network(config["model"]) else [])]
    libraries = listed(f"{name} {versions[name]}" for name in [*used, "scikit-learn"])
    return f"We used eegemo {versions['eegemo']} on Python {versions['python']}, with {libraries}."


def _settings(values: Record, skipped: Iterable[str]) -> str:
    """The other keys that are switched on, as in " [width 64; dropout 0.5]"."""
    shown = [
        key.replace("_", " ") + ("" if value is True else f" {_value(value)}")
        for key, value in values.items()
        if key not in skipped and value not in (None, False, "none", "auto")
    ]
    return f" [{'; '.join(shown)}]" if shown else ""


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return _target(value) if "_target_" in value else _settings(value, ()).strip()
    if isinstance(value, list):
        return ", ".join(map(_value, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _target(values: Record) -> str:
    return f"{values.get('_target_', '')}{_settings(values, {'_target_'})}"


def _is_target(value: object) -> bool:
    return isinstance(value, Mapping) and "_target_" in value


def _is_network(model: Record) -> bool:
    return {"epochs", "lr", "batch_size", "patience", "validation_share"} <= model.keys()


def _is_grid(value: object) -> bool:
    return isinstance(value, list) and len(value) > 1


def _band(band: str | Sequence[float], named: Record = NAMED_BANDS) -> str:
    if isinstance(band, str):
        return f"{_band(named[band])} ({band})" if band in named else band
    return f"{band[0]:g}–{band[1]:g} Hz"


@functools.cache
def _references() -> dict[str, str]:
    text = Path(__file__).with_name("references.bib").read_text("utf-8")
    return {found[1]: found[0] for found in re.finditer(r"(?ms)^@\w+\{(\w+),.*?^\}\n", text)}


def _author_and_year(entry: str) -> str:
    fields = dict(re.findall(r"(?m)^  (\w+) = \{(.*)\},$", entry))
    names = [name.partition(",")[0] for name in fields["author"].split(" and ")]
    authors = " and ".join(names) if len(names) < 3 else f"{names[0]} et al."
    return f"{authors}, {fields.get('year') or fields['howpublished']}"
