"""DENS, the Dataset on Emotion with Naturalistic Stimuli: Mishra, Asif, Tiwary and Srinivasan.

It is a BIDS folder that `dataset=bids` cannot read: the onsets in its `events.tsv` count samples,
and the durations are dummies. A trial runs from the event `stm`, which starts a clip, to the next
`vlnc`, the first question about it. The rest from `base` to `bend` is every trial's baseline.

The ratings are in `beh.tsv`. For some subjects the two tables differ in length, so a rating is
paired with its trial by the clip's name, and not by its position.

Most recordings are truncated at the source; `openneuro` has each one's size. A truncated subject
has only the first clips of the session, and may lack a class. The net records against Cz, and the
loader keeps that reference. So a model that was trained with another sees other signals at the same
sites.
"""

import re
import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

from pydantic import model_validator

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.bids.events import EventTable
from eegemo.datasets.bids.files import Scan, read_sidecar
from eegemo.datasets.bids.releases import DENS
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import bids_sources, chosen_scans, scan_trial
from eegemo.datasets.listing import PREPROCESS, ListedTrial, trials_of
from eegemo.datasets.markers import TrialRule, span_between
from eegemo.datasets.rated import NinePointThreshold, RatedDataset

_SFREQ = 250.0
# The 129th electrode is the reference, and the channels after it are heart and muscle.
_N_ELECTRODES = 128
_ELECTRODE_LABEL = re.compile(r"(?:E|EEG|Ch)?\W*(?P<number>\d+)")
_NINE_POINT_RATINGS = ("valence", "arousal", "dominance")
_FIVE_POINT_RATINGS = ("liking", "familiarity", "relevance")
_CLIP_START = "stm"
_FIRST_QUESTION = "vlnc"
# A clip lasts about 60 s, or 15,000 samples. So a length below this is in seconds, not in samples.
_MAX_CLIP_SECONDS = 1000


@register("dens")
class Dens(RatedDataset):
    """Subjects rate about 11 clips of 60 s each; an EGI net of 128 channels at 250 Hz.

    Attributes:
        threshold: `auto` is the middle of the target's scale: 5, or 3 where it runs to 5.
    """

    target: Literal[
        "valence",
        "arousal",
        "dominance",
        "liking",
        "familiarity",
        "relevance",
        "quadrant",
        "calm_stress",
    ] = "valence"
    threshold: NinePointThreshold = 5.0

    @model_validator(mode="before")
    @classmethod
    def _resolve_auto_threshold(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Replace `threshold=auto`, or a missing threshold, by the middle of the target's scale."""
        if values.get("threshold", "auto") != "auto":
            return values
        middle = 3.0 if values.get("target") in _FIVE_POINT_RATINGS else 5.0
        return values | {"threshold": middle}

    def defaults(self) -> Defaults:
        """Use the electrodes nearest to DEAP's 32 sites, with the usual filter and rate."""
        return Defaults(channels="deap32", preprocess=dict(PREPROCESS))

    def find_sources(self) -> list[Source]:
        """Return a source per recording of the chosen subjects, with its trials already listed."""
        scans = chosen_scans(self, DENS.require_scans(self.root))
        return bids_sources(scans, _find_trials, mend=_in_seconds)

    def read(self, source: Source) -> Iterator[Trial]:
        """Read a recording's trials, with only the net's electrodes, named E1 … E128."""
        signal = open_source(source, keep_labels=True)
        label_of_electrode = {}
        for label in signal.channels:
            match = _ELECTRODE_LABEL.fullmatch(label)
            if match and int(match["number"]) <= _N_ELECTRODES:
                label_of_electrode[f"E{int(match['number'])}"] = label
        if not label_of_electrode:
            raise UserError(
                f"{source.files[0]} should have the channels E1 … E128, but has "
                f"{listed(signal.channels, most=5)}. Use the publisher's own files, "
                "or dataset=bids."
            )
        return trials_of(source, signal.keeping(label_of_electrode))


def _find_trials(scan: Scan, events: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
    """Return a recording's trials, each with its clip's ratings, and the texts of any warnings."""
    ratings_of_clip = _read_ratings(scan)
    if events is None or not ratings_of_clip:
        lacking = "events" if events is None else "ratings"
        return [], [f"Subject {scan.subject} is left out: DENS has no {lacking} for them."]
    markers = events.markers("trial_type")
    starts = [index for index, marker in enumerate(markers) if marker.label == _CLIP_START]
    rule = TrialRule(end_events=[_FIRST_QUESTION])
    cuts, notes = rule.cut(markers, starts, str(scan.path))
    baseline = span_between(markers, "base", "bend")

    trials = []
    for start, span, _ in cuts:
        clip = _clip_name(events, start)
        showings = [index for index in starts if _clip_name(events, index) == clip]
        answers = ratings_of_clip.get(clip, [])
        # A clip that was shown more or less often than it was rated cannot be paired.
        ratings = answers[showings.index(start)] if len(answers) == len(showings) else {}
        trial = scan_trial(
            scan,
            span,
            number=starts.index(start) + 1,
            ratings=ratings,
            stimulus=clip,
            baseline=baseline,
            event=_CLIP_START,
        )
        trials.append(trial)
    return trials, notes


def _clip_name(events: EventTable, index: int) -> str:
    """Return the clip that an event starts. Its `label` is <clip>_<trial number>."""
    clip, _, _ = events.rows[index]["label"].rpartition("_")
    return clip


def _in_seconds(events: EventTable) -> EventTable:
    """Return the events with their onsets in seconds, and without their dummy durations.

    The published onsets count samples. A copy in seconds is recognised by its clips' lengths.
    """
    markers = events.markers("trial_type")
    clip_starts = [marker.onset for marker in markers if marker.label == _CLIP_START]
    questions = [marker.onset for marker in markers if marker.label == _FIRST_QUESTION]
    clip_lengths = []
    for start in clip_starts:
        later_questions = [onset for onset in questions if onset > start]
        if later_questions:
            clip_lengths.append(min(later_questions) - start)

    are_seconds = bool(clip_lengths) and statistics.median(clip_lengths) < _MAX_CLIP_SECONDS
    units_per_second = 1 if are_seconds else _SFREQ
    times = [(marker.onset / units_per_second, 0.0) for marker in markers]
    return replace(events, times=times)


def _read_ratings(scan: Scan) -> dict[str, list[dict[str, float]]]:
    """Return, for each clip's name, the subject's ratings after each time that it was shown."""
    path = scan.table("beh", beside="beh")
    if path is None:
        return {}
    table = read_sidecar(scan, path, ["stimuliName", *_NINE_POINT_RATINGS])
    ratings_of_clip = defaultdict(list)
    for row in table.rows:
        clip = re.sub(r"\.[a-z]\w*$", "", row["stimuliname"])  # without the file's suffix
        answered = [name for name in _NINE_POINT_RATINGS + _FIVE_POINT_RATINGS if row[name]]
        ratings_of_clip[clip].append({name: table.number(row, name) for name in answered})
    return ratings_of_clip
