"""The description of a BIDS study: its recordings, its events, and its possible labels.

A *sidecar* is a JSON or TSV file beside a recording. An event's *kind* is its value in the column
that tells events apart, and a *doubt* is a sentence that warns of odd times.
"""

import itertools
import textwrap
from collections.abc import Iterator, Mapping, Sequence

from eegemo.analysis.bids_study import BidsStudy
from eegemo.core.quoting import override, shell_line, to_type
from eegemo.core.text import listed
from eegemo.datasets.bids.files import unfetched
from eegemo.datasets.bids.pointers import fetch_command
from eegemo.datasets.bids.ratings import TABLE_KINDS
from eegemo.datasets.bids.survey import TaskSurvey, events_key
from eegemo.datasets.cells import holds_classes, number_in
from eegemo.reporting.facts import MAX_MARKERS, count_and_names, fact_block, fact_line, tallied
from eegemo.reporting.suggestions import (
    CHOOSE_EVENTS,
    USE_LATER_EVENTS,
    reading_overrides,
    suggest_checking,
    suggest_training,
)

# These two keep what `events.json` says to about a screen.
_MAX_MEANINGS = 60
_MAX_MEANING_LETTERS = 120
# A column is shown by a few short values, since a table's columns all share one line.
_MAX_EXAMPLES = 4
_MAX_EXAMPLE_LETTERS = 24


def describe_bids(study: BidsStudy) -> Iterator[str]:
    """Yield the description in blocks of lines.

    A damaged sidecar raises a `UserError` only after the blocks that do not need it.
    """
    yield _overview(study)
    # The loader of a known public data set deals with whatever is odd about its times.
    with_doubts = study.release is None
    for task, survey in study.tasks.items():
        yield _describe_events(task, survey)
        if with_doubts:
            for doubt in survey.doubts:
                yield fact_line("Note", doubt)
    meanings = study.event_meanings()
    if meanings:
        yield _describe_meanings(meanings)

    if study.release:
        overrides = [f"dataset={study.release.name}", override("dataset.root", study.root)]
        yield suggest_training(overrides, len(study.subjects))
    else:
        yield fact_block("Labels can come from:", _label_sources(study))
        yield _next_command(study)


def _overview(study: BidsStudy) -> str:
    """Return the study's subjects, sessions and tasks, and how many recordings lack a signal."""
    facts: dict[str, object] = {
        "Subjects": count_and_names(study.subjects),
        "Sessions": count_and_names(study.sessions) if study.sessions else None,
        "Tasks": count_and_names(list(study.tasks)),
        "Recordings": len(study.scans),
    }
    n_without_signal = sum(not scan.has_signal_file for scan in study.scans)
    if n_without_signal:
        facts["No signal"] = f"{n_without_signal} of them have sidecars only"
    pointers = unfetched(study.scans)
    if pointers:
        facts["Not fetched"] = f"{len(pointers)} files. Run: {fetch_command(study.root, pointers)}"
    return fact_block(f"{study.root}: EEG in BIDS", facts)


def _describe_events(task: str, survey: TaskSurvey) -> str:
    """Return each column of a task's events, with its commonest values or its range."""
    columns = {name: tallied(counts, MAX_MARKERS) for name, counts in survey.values.items()}
    for name, (low, high) in survey.ranges.items():
        columns[name] = f"{low:.3g} to {high:.3g}"
    if not columns:
        return f"Events of the task {task}: none"
    return fact_block(f"Events of the task {task}:", columns)


def _describe_meanings(meanings: Mapping[str, str]) -> str:
    """Return what `events.json` says of each event code, shortened to about a screen."""
    first_meanings = itertools.islice(meanings.items(), _MAX_MEANINGS)
    shown = {code: textwrap.shorten(text, _MAX_MEANING_LETTERS) for code, text in first_meanings}
    block = fact_block("What events.json says they mean:", shown)
    if len(meanings) > len(shown):
        block += f"\n  and {len(meanings) - len(shown)} more"
    return block


def _label_sources(study: BidsStudy) -> dict[str, str]:
    """Say where this study may keep its labels, and which keys reach each place."""
    sources = _sources_among_events(study)
    for kind in TABLE_KINDS:
        columns = study.table_columns(kind)
        if columns:
            choices = [f"{name} ({_describe_values(cells)})" for name, cells in columns.items()]
            sources[f"{kind}.tsv"] = f"dataset.target=COLUMN, one of {', '.join(choices)}"

    grouping = '"dataset.class_map={A:calm,B:calm,C:tense}" groups them into classes'
    if len(study.tasks) > 1:
        sources["Tasks"] = f"dataset.target=task; {grouping}. Or choose some with dataset.task"
    if len(study.sessions) > 1:
        sources["Sessions"] = f"dataset.target=session; {grouping}"

    key_columns = ["subject"]
    if study.sessions:
        key_columns.append("session")
    if len(study.tasks) > 1:
        key_columns.append("task")
    if study.has_runs:
        key_columns.append("run")
    sources["Your table"] = (
        "dataset.labels=TABLE joins ratings that are kept elsewhere. Give it the columns "
        f"{', '.join(key_columns)}, trial (if a recording has several) and a label or ratings"
    )
    return sources


def _sources_among_events(study: BidsStudy) -> dict[str, str]:
    """Say how the kinds of event, and each column of ratings, could give the labels."""
    sources = {}
    kind_column = study.kind_column
    if kind_column:
        sources["Events"] = CHOOSE_EVENTS
        if kind_column != "trial_type":
            label_column = to_type("dataset.label_column", kind_column)
            sources["Events"] = f"With {label_column}, {CHOOSE_EVENTS}"
        sources["Later events"] = USE_LATER_EVENTS
    for survey in study.tasks.values():
        for column, kind_before in survey.rated_before.items():
            advice = to_type("dataset.target", column)
            if kind_before:
                advice += f" {shell_line([events_key([kind_before])])} (it follows that event)"
            sources[f"Column {column}"] = advice
    return sources


def _describe_values(cells: Sequence[str]) -> str:
    """Return the first few values of a column of classes, or the range of one of ratings."""
    numbers = [number for number in map(number_in, cells) if number is not None]
    if holds_classes(cells) or not numbers:
        examples = [cell[:_MAX_EXAMPLE_LETTERS] for cell in dict.fromkeys(cells)]
        return listed(examples, _MAX_EXAMPLES)
    return f"{min(numbers):g} to {max(numbers):g}"


def _next_command(study: BidsStudy) -> str:
    """Suggest training if the events of just one task leave no doubt, and otherwise a check."""
    overrides = ["dataset=bids", override("dataset.root", study.root)]
    reading = reading_overrides(study.reading)
    clear_tasks = {task: survey.keys for task, survey in study.tasks.items() if survey.keys}
    if len(clear_tasks) != 1:
        return suggest_checking([*overrides, *reading])
    task, trial_keys = clear_tasks.popitem()
    if len(study.tasks) > 1:
        overrides.append(override("dataset.task", task))
    return suggest_training([*overrides, *trial_keys, *reading], len(study.subjects))
