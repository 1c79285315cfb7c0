"""The sentences of `eegemo check`, for the terminal and the page alike.

`word_check` turns a `Check` into `CheckTexts`, from which both are made. An *override*, or word, is
one KEY=VALUE argument. The *manifest* is the check's `trials.csv`, a table of the trials on which
the user can train.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.analysis.artefacts import MUSCLE_BAND
from eegemo.analysis.bids_study import BidsStudy
from eegemo.analysis.check.manifest import (
    ChangedTrial,
    LostTrials,
    ManifestFault,
    NoRecordingFiles,
    Unreadable,
    WrittenManifest,
)
from eegemo.analysis.check.measures import HUM_DECIBELS, hum_of
from eegemo.analysis.check.output import WrittenCheck
from eegemo.analysis.check.remedies import commonest_hum, removes_hum
from eegemo.analysis.check.study import Check
from eegemo.core.errors import TrialWarning, UserError
from eegemo.core.quoting import override, shell_line, split_flags
from eegemo.core.text import counted, listed, natural_key
from eegemo.data.source_features import describe_trial
from eegemo.datasets.listing import PREPROCESS
from eegemo.experiment.settings import without_output_folder
from eegemo.reporting.account_wording import account_lines
from eegemo.reporting.bids_wording import describe_bids
from eegemo.reporting.check_findings import (
    describe_class_differences,
    describe_exclusion,
    describe_other_factors,
    describe_subject_faults,
    describe_telling_factors,
    describe_unused_columns,
)
from eegemo.reporting.facts import fact_block
from eegemo.reporting.pages import duration

# With more classes than this, the labels are probably not classes, so no more are named.
MAX_CLASSES = 12
# These three keep a finding to a line or two.
_MAX_NAMED = 5  # subjects or electrodes
_MAX_MARKERS = 12
_MAX_CLASSES_COMPARED = 4
# The terminal shows this many messages of each kind. The page has them all.
_MAX_MESSAGES = 5

_TRIAL_ASPECTS = {
    "class": "name or class",
    "electrodes": "electrodes",
    "length": "length",
    "samples": "samples or baseline",
}


@dataclass(frozen=True)
class CheckTexts:
    """What the terminal and the page both say. A text that does not apply is empty.

    Attributes:
        findings: A sentence or two on each topic, such as `Trials` or `Mains`.
        survey: What `eegemo info` says of a BIDS study that still needs labels.
        telling_factors: What goes with the class. `other_factors` sums up the rest.
        unused_columns: The columns that go with the class, and that are not named as factors.
        class_differences: Whose class difference is unlike the others', and what to do about it.
        exclusions: The reasons, for each subject who is worth excluding.
        manifest: The rest of a sentence that begins with "trials.csv".
        train_command: The command that trains on the manifest.
        check_command: The command that repeats the check in a new folder.
    """

    findings: dict[str, str]
    survey: str
    telling_factors: list[str]
    other_factors: list[str]
    unused_columns: list[str]
    class_differences: list[str]
    exclusions: dict[str, str]
    manifest: str
    train_command: str
    check_command: str


def word_check(written: WrittenCheck, overrides: Sequence[str]) -> CheckTexts:
    """Return a check's sentences. The commands among them repeat the user's `overrides`."""
    check = written.check
    overrides = without_output_folder(overrides)  # no other command may write to the check's folder
    subject_faults = check.summary.worth_excluding
    exclusions = {name: describe_subject_faults(faults) for name, faults in subject_faults.items()}
    return CheckTexts(
        findings=_findings(check),
        survey=_describe_bids_study(written.bids_study),
        telling_factors=describe_telling_factors(check.summary),
        other_factors=describe_other_factors(check.summary),
        unused_columns=describe_unused_columns(check.summary),
        class_differences=describe_class_differences(check.summary),
        exclusions=exclusions,
        manifest=_describe_manifest(check, written.manifest),
        train_command=_train_command(check, written.manifest, overrides),
        check_command=shell_line(["eegemo", "check", *overrides]),
    )


# The terminal


def terminal_warnings(check: Check) -> list[str]:
    """Return the first few warnings about the study as a whole, and one that counts the others."""
    # The findings name the bad electrodes themselves.
    messages = [text for text in check.warnings if not text.startswith("Bad electrodes")]
    study_messages = [text for text in messages if check.warnings[text] is not TrialWarning]
    shown = study_messages[:_MAX_MESSAGES]
    n_hidden = len(messages) - len(shown)
    if n_hidden:
        noun = "more warning" if shown else "warning"
        shown.append(f"The page lists {counted(n_hidden, noun)}.")
    return shown


def terminal_summary(check: Check, texts: CheckTexts) -> str:
    """Return the lines that `eegemo check` prints of its findings."""
    title = f"Check of {check.dataset.display_name}"
    if check.dataset.simulated:
        title += " (SIMULATED)"
    lines = [fact_block(title, texts.findings), *account_lines(check.summary.input)]
    if texts.survey:
        lines.append(texts.survey.removesuffix("\n"))
    lines += texts.telling_factors
    lines += texts.unused_columns
    if check.summary.unlike_subjects:
        lines += texts.class_differences
    if check.summary.cleaning_advice:
        lines.append(str(check.summary.cleaning_advice))
    for subject in list(texts.exclusions)[:_MAX_MESSAGES]:
        lines.append(describe_exclusion(subject, check.summary.worth_excluding[subject]))
    if len(texts.exclusions) > _MAX_MESSAGES:
        lines.append(f"So are {listed(list(texts.exclusions)[_MAX_MESSAGES:])}.")
    if check.summary.exclusion_advice:
        lines.append(str(check.summary.exclusion_advice))
    for obstacle in check.obstacles[:_MAX_MESSAGES]:
        lines.append(f"Training would stop here: {obstacle}")
    lines.append(f"trials.csv {texts.manifest}")
    if texts.train_command:
        lines.append(f"  {texts.train_command}")
    return "\n".join(lines)


# The trials and the signal


def _findings(check: Check) -> dict[str, str]:
    """Return a text for each topic that has anything to report, such as `Classes` or `Mains`."""
    are_whole_recordings = not check.classes and check.trials["recording"].is_unique
    first_topic = "Recordings" if are_whole_recordings else "Trials"
    markers = [f"{name} ×{count}" for name, count in check.markers.most_common()]
    findings = {
        first_topic: _describe_trials(check.trials, check.summary.has_signal),
        "Classes": _describe_classes(check),
        "Left out": _describe_left_out(check),
        "Markers": listed(markers, _MAX_MARKERS),
    }
    if check.summary.has_signal:
        low, high = MUSCLE_BAND
        findings["Electrodes"] = _describe_electrodes(check)
        findings["Mains"] = _describe_mains(check)
        findings["Blinks"] = _describe_level(check, "blinks", "a minute")
        findings["Muscle"] = _describe_level(check, "muscle", f"µV at {low:g}–{high:g} Hz")
    else:
        findings["Signal"] = (
            "not measured, since the data hold ready-made features, or no trial of a second or more"
        )
    return {topic: text for topic, text in findings.items() if text}


def _describe_trials(trials: pd.DataFrame, has_signal: bool) -> str:
    """Return the trials' number and length, their subjects, and their electrodes and rate."""
    n_subjects = trials["subject"].nunique()
    n_sessions = len(trials.drop_duplicates(["subject", "session"]))
    origin = counted(n_subjects, "subject")
    if n_sessions > n_subjects:
        origin += f" in {n_sessions:,} sessions"
    lengths = _range_of(trials["seconds"], "s")
    total = duration(trials["seconds"].sum())
    text = f"{len(trials):,} of {lengths} ({total} in all) from {origin}"
    n_electrodes = trials["channels"].map(len)
    if n_electrodes.any():
        text += f"; {_range_of(n_electrodes, 'electrodes')}"
    if has_signal:
        text += f" at {_range_of(trials['sfreq'], 'Hz')}"
    return text


def _range_of(values: pd.Series, unit: str) -> str:
    """Return a text such as "4–8 s", or "4 s" if both ends read alike."""
    low = f"{values.min().round(1):.4g}"
    high = f"{values.max().round(1):.4g}"
    return f"{low} {unit}" if low == high else f"{low}–{high} {unit}"


def _describe_classes(check: Check) -> str:
    """Name the classes with their numbers of trials, and the subjects who lack one."""
    if not check.classes:
        return "not known yet"
    n_trials = check.trials["class"].value_counts()
    text = listed([f"{name} ({n_trials[name]:,})" for name in check.classes], MAX_CLASSES)
    n_classes = check.trials.groupby("subject")["class"].nunique()
    incomplete = sorted(n_classes.index[n_classes < len(check.classes)], key=natural_key)
    if not incomplete:
        return text
    if len(incomplete) == len(n_classes):
        return f"{text}; a class is missing for every subject"
    return f"{text}; a class is missing for subject {listed(incomplete, _MAX_NAMED)}"


def _describe_left_out(check: Check) -> str:
    """Count the trials that training would not use, and give a reason of the commonest kind."""
    reasons = check.trials["left_out"].dropna()
    if reasons.empty or not check.classes:
        return ""
    # Reasons that differ only in their numbers are of one kind.
    kinds = reasons.str.replace(r"[\d.,]+", "", regex=True)
    reason = reasons[kinds == kinds.mode()[0]].iloc[0]
    lead = "for reasons such as this" if reasons.nunique() > 1 else "for this reason"
    return f"{counted(len(reasons), 'trial')}, {lead}: {reason}"


def _describe_electrodes(check: Check) -> str:
    """Name each bad electrode if they are few, or else those that are bad in most subjects."""
    bad = check.bad_electrodes
    if bad.empty and check.n_trials_repaired:
        trials = counted(check.n_trials_repaired, "trial")
        return f"none is bad for long. Training interpolates brief faults in about {trials}"
    if bad.empty:
        return "none is bad"
    if len(bad) <= _MAX_NAMED:
        cases = [
            f"{row.channel} of subject {row.subject} ({row.reason})" for row in bad.itertuples()
        ]
        which = listed(dict.fromkeys(cases))  # a case may recur in several sessions
    else:
        n_subjects = bad.groupby("channel")["subject"].nunique().sort_values(ascending=False)
        worst = [f"{name} ({count})" for name, count in n_subjects.head(_MAX_NAMED).items()]
        which = f"most often {listed(worst)}"
    all_subjects = counted(check.quality["subject"].nunique(), "subject")
    text = f"bad in {bad['subject'].nunique()} of {all_subjects}: {which}"
    if not check.can_repair:
        return f"{text}. None of them can be interpolated"
    if check.preprocess.repair:
        return f"{text}. Training interpolates those that it can"
    return f"{text}. They are not interpolated without preprocess.repair"


def _describe_mains(check: Check) -> str:
    """Say at which mains frequency most subjects have hum, and whether training removes it."""
    hum = hum_of(check.spectra)
    if hum.isna().all(axis=None):
        return "not measured, since the signal is flat or its rate too low"
    hertz = commonest_hum(check.spectra)
    if hertz is None:
        return "no hum at 50 or 60 Hz"
    n_with_hum = (hum[hertz] >= HUM_DECIBELS).sum()
    text = (
        f"hum at {hertz} Hz in {n_with_hum} of {counted(len(hum), 'subject')}, up to "
        f"{hum[hertz].max():.0f} dB"
    )
    if removes_hum(check.preprocess, hertz):
        return f"{text}. The preprocessing removes it"
    return text


def _describe_level(check: Check, measure: str, unit: str) -> str:
    """Give the median subject's `blinks` or `muscle`, also in each class if there are a few."""
    levels = check.subjects[measure].dropna()
    if levels.empty:
        reason = check.unmeasured.get(measure, "the electrodes are flat")
        return f"not measured, since {reason}"
    text = f"{_rounded(levels.median())} {unit} for the median subject"
    if 1 < len(check.classes) <= _MAX_CLASSES_COMPARED:
        class_levels = check.levels_by_class(measure)
        medians = [f"{name} {_rounded(class_levels[name].median())}" for name in check.classes]
        text += f" ({', '.join(medians)})"
    return text


def _rounded(value: float) -> str:
    """Return a value with two significant digits, or from 10 on as a whole number."""
    if math.isnan(value):
        return "–"
    if abs(value) >= 10:
        return f"{value:,.0f}"
    if value >= 1:
        return f"{value:.1f}"
    return f"{value:.2g}"


def _describe_bids_study(study: BidsStudy | None) -> str:
    """Return as much of a BIDS study's description as its sidecars allow."""
    if study is None:
        return ""
    text = ""
    with contextlib.suppress(UserError):
        for block in describe_bids(study):
            text += f"{block}\n"
    return text


# The manifest


def _describe_manifest(check: Check, manifest: WrittenManifest) -> str:
    """Return the rest of the sentence "trials.csv …", which says whether to train on the file."""
    if manifest.fault:
        fault = _describe_manifest_fault(manifest.fault, check.dataset.name)
        return f"lists the trials, but is not to be trained on: {fault}."
    if not check.classes:
        return (
            "lists what was read, with no labels. Give each trial a row with its start, end and "
            "label, and then train on it:"
        )
    text = "is a manifest that was read back and gave the same trials."
    if manifest.n_unlabelled:
        text += f" Another {manifest.n_unlabelled:,} with no class are in unlabelled.csv."
    if check.obstacles:
        return f"{text} Mend what would stop training, and then train on it:"
    return f"{text} Correct it if need be, and train on it:"


def _describe_manifest_fault(fault: ManifestFault, dataset_name: str) -> str:
    """Return a clause that says how the manifest fails to give the data set's trials."""
    match fault:
        case NoRecordingFiles():
            return f"dataset={dataset_name} has no recording files that a manifest could read"
        case Unreadable(error):
            # An error that lists many faults has a heading, and then a line for each.
            cause = " ".join(error.splitlines()[:2]).rstrip(".")
            return f"a manifest cannot read its files as this data set does ({cause})"
        case ChangedTrial(key, aspect):
            trial = describe_trial(*key).replace("Subject", "subject", 1)
            return f"a manifest would change the {_TRIAL_ASPECTS[aspect]} of {trial}"
        case LostTrials(count):
            return f"a manifest would lose {count} of the trials"


def _train_command(check: Check, manifest: WrittenManifest, overrides: Sequence[str]) -> str:
    """Return the command that trains on the manifest as `overrides` would on the data set."""
    if manifest.fault:
        return ""
    key_words, flags = split_flags(overrides)
    typed_words = [word for word in key_words if _key_of(word).partition(".")[0] != "dataset"]
    typed_keys = {_key_of(word) for word in typed_words}

    # The manifest must be told what the data set would have chosen by itself.
    implied = {f"dataset.{key}": value for key, value in manifest.keys.items()}
    defaults = check.dataset.defaults()
    if defaults.channels != "all":
        implied["channels"] = defaults.channels
    if "preprocess" not in typed_keys:
        implied |= _keys_for_preprocessing(dict(defaults.preprocess))

    path = manifest.path
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    words = ["eegemo", "train", "dataset=manifest", override("dataset.root", path)]
    for key, value in implied.items():
        if key not in typed_keys:
            words.append(override(key, value))
    return shell_line([*words, *typed_words, *flags])


def _keys_for_preprocessing(steps: dict[str, Any]) -> dict[str, Any]:
    """Return the `preprocess.*` keys that turn a manifest's default steps into these steps."""
    keys = {}
    for name in dict.fromkeys([*PREPROCESS, *steps]):
        if steps.get(name) != PREPROCESS.get(name):
            keys[f"preprocess.{name}"] = steps.get(name)
    return keys


def _key_of(word: str) -> str:
    """Return an override's key, without Hydra's `+`."""
    key, _, _ = word.partition("=")
    return key.strip().lstrip("+")
