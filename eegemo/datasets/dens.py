"""DENS, the Dataset on Emotion with Naturalistic Stimuli: Mishra, Asif, Tiwary and Srinivasan."""

import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

from pydantic import model_validator

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.bids.files import EventTable, Scan, read_sidecar
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import DENS, bids_sources, chosen_scans, scan_trial
from eegemo.datasets.listing import PREPROCESS, ListedTrial, trials_of
from eegemo.datasets.markers import TrialRule, span_between
from eegemo.datasets.public import brief
from eegemo.datasets.rated import NinePointThreshold, RatedDataset

_SFREQ = 250.0
_N_ELECTRODES = 128
_NINE_POINT = ("valence", "arousal", "dominance")
_FIVE_POINT = ("liking", "familiarity", "relevance")
_CLIP, _FIRST_QUESTION = "stm", "vlnc"
_LONGEST_CLIP_SECONDS = 1000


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
    def _middle_of_the_scale(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values.get("threshold", "auto") != "auto":
            return values
        return values | {"threshold": 3.0 if values.get("target") in _FIVE_POINT else 5.0}

    def defaults(self) -> Defaults:
        return Defaults(channels="deap32", preprocess=dict(PREPROCESS))

    def find_sources(self) -> list[Source]:
        scans = chosen_scans(self, DENS.require_scans(self.root))
        return bids_sources(scans, _find_trials, mend=_in_seconds)

    def read(self, source: Source) -> Iterator[Trial]:
        signal = open_source(source, keep_labels=True)
        # The 129th electrode is the reference, and the channels after it are heart and muscle.
        numbers = {name: re.fullmatch(r"(?:E|EEG|Ch)?\W*(\d+)", name) for name in signal.channels}
        net = {f"E{int(m[1])}": n for n, m in numbers.items() if m and int(m[1]) <= _N_ELECTRODES}
        if not net:
            raise UserError(
                f"{source.files[0]} should have the channels E1 … E128, but has "
                f"{brief(signal.channels)}. Use the publisher's own files, or dataset=bids."
            )
        return trials_of(source, signal.keeping(net))


def _find_trials(scan: Scan, events: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
    ratings = _ratings_by_clip(scan)
    if events is None or not ratings:
        lacks = "events" if events is None else "ratings"
        return [], [f"Subject {scan.subject} is left out: DENS has no {lacks} for them."]
    markers = events.markers("trial_type")
    starts = [at for at, marker in enumerate(markers) if marker.label == _CLIP]
    # A label is <clip>_<trial number>.
    clips = {at: events.rows[at]["label"].rpartition("_")[0] for at in starts}
    cuts, notes = TrialRule(end_events=[_FIRST_QUESTION]).cut(markers, starts, str(scan.path))
    showings = Counter(clips.values())
    trials = []
    for at, span, _ in cuts:
        clip, answers = clips[at], ratings.get(clips[at], [])
        earlier = sum(other < at and clips[other] == clip for other in starts)
        trial = scan_trial(
            scan,
            span,
            number=starts.index(at) + 1,
            # A clip that was shown more or less often than it was rated cannot be paired.
            ratings=answers[earlier] if len(answers) == showings[clip] else {},
            stimulus=clip,
            event=_CLIP,
        )
        trials.append(replace(trial, baseline=span_between(markers, "base", "bend")))
    return trials, notes


def _in_seconds(events: EventTable) -> EventTable:
    """Convert onsets to seconds. The published ones count samples, as the clips' lengths show."""
    markers = events.markers("trial_type")
    ends = [marker.onset for marker in markers if marker.label == _FIRST_QUESTION]
    lengths = [
        min(later) - marker.onset
        for marker in markers
        if marker.label == _CLIP and (later := [end for end in ends if end > marker.onset])
    ]
    in_seconds = lengths and statistics.median(lengths) < _LONGEST_CLIP_SECONDS
    return replace(events, times=[(m.onset / (1 if in_seconds else _SFREQ), 0.0) for m in markers])


def _ratings_by_clip(scan: Scan) -> dict[str, list[dict[str, float]]]:
    path = scan.table("beh", beside="beh")
    ratings = defaultdict(list)
    if path:
        table = read_sidecar(scan, path, ["stimuliName", *_NINE_POINT])
        for row in table.rows:
            clip = re.sub(r"\.[a-z]\w*$", "", row["stimuliname"])
            scales = [name for name in (*_NINE_POINT, *_FIVE_POINT) if row[name]]
            ratings[clip].append({name: table.number(row, name) for name in scales})
    return ratings
