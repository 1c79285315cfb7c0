"""The Imagined Emotion Study: Onton and Makeig, Frontiers in Human Neuroscience 3:61, 2009.

It is a BIDS folder whose events are named in the column `value`. An episode begins with an event
named after its emotion. The subject presses a button (`press1`) once they feel that emotion, and
the trial runs from there to the next `exit`. The rest after `prebase` is every trial's baseline.

The electrodes are numbered, and each subject lacks different ones. Sites are found from measured
positions, which are rounded to 1 cm and have no landmarks, so they may be off by a few centimetres.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.bids.events import EventTable
from eegemo.datasets.bids.files import Scan
from eegemo.datasets.bids.releases import IMAGINED_EMOTION
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import bids_sources, chosen_scans, scan_trial
from eegemo.datasets.listing import PREPROCESS, ListedTrial, trials_of
from eegemo.datasets.markers import span_between

_EMOTIONS = (
    "awe", "frustration", "joy", "anger", "happy",
    "sad", "love", "grief", "compassion", "fear",
    "content", "jealousy", "relief", "disgust", "excite",
)  # fmt: skip
# The emotions of positive valence. This grouping is eegemo's, and not the study's.
_POSITIVE = ("awe", "joy", "happy", "love", "compassion", "content", "relief", "excite")


@register("imagined_emotion")
class ImaginedEmotion(Dataset):
    """34 subjects are guided to imagine 15 emotions; 134 to 235 channels at 256 Hz.

    Attributes:
        target: `valence` for negative against positive, or `emotion`.
    """

    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {"target"}

    target: Literal["valence", "emotion"] = "valence"

    def defaults(self) -> Defaults:
        """Use the electrodes nearest to DEAP's 32 sites, and a split that suits the target."""
        return Defaults(
            # Each subject lacks different electrodes, so few would be common to all.
            channels="deap32",
            # A subject has one trial of each emotion.
            split_unit="subject" if self.target == "emotion" else "trial",
            preprocess=dict(PREPROCESS),
            applied={"drift": 1.0},
        )

    def classes(self) -> Sequence[str]:
        """Return the 15 emotions, or negative and positive."""
        return _EMOTIONS if self.target == "emotion" else ("negative", "positive")

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return a trial's label, which is the imagined emotion, or that emotion's valence."""
        emotion = super().class_of(label, ratings)
        if self.target == "emotion":
            return emotion
        return "positive" if emotion in _POSITIVE else "negative"

    def label_rule(self) -> str:
        """Describe how the imagined emotion gives the class.

        The text is compared with that stored in saved models, so its wording must not change.
        """
        if self.target == "emotion":
            return "the emotion that was imagined"
        return f"positive is {', '.join(_POSITIVE)}; negative is any other imagined emotion"

    def find_sources(self) -> list[Source]:
        """Return a source per recording of the chosen subjects, with its trials already listed."""
        scans = chosen_scans(self, IMAGINED_EMOTION.require_scans(self.root))
        return bids_sources(scans, _find_trials)

    def read(self, source: Source) -> Iterator[Trial]:
        """Open a recording under its stored channel labels, and return the listed trials."""
        # Its labels, such as A1 and C3, number the cap's sockets and are not 10-20 sites.
        signal = open_source(source, keep_labels=True)
        return trials_of(source, signal)


def _find_trials(scan: Scan, events: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
    """List a trial for each episode in which the subject said that they felt the emotion."""
    if events is None:
        return [], [f"{scan.path} has no events.tsv, and is left out."]
    markers = events.markers("value")
    baseline = span_between(markers, "prebase", "exit")
    starts = [index for index, marker in enumerate(markers) if marker.label in _EMOTIONS]
    episodes = itertools.pairwise([*starts, len(markers)])

    trials = []
    unfelt = []
    for number, (start, next_start) in enumerate(episodes, start=1):
        emotion = markers[start].label
        felt_span = span_between(markers[start:next_start], "press1", "exit")
        if felt_span is None:
            unfelt.append(emotion)
            continue
        trial = scan_trial(
            scan,
            felt_span,
            number=number,
            label=emotion,
            stimulus=emotion,
            baseline=baseline,
            event="press1",
        )
        trials.append(trial)

    notes = []
    if unfelt:
        notes.append(
            f"Subject {scan.subject}: {', '.join(unfelt)} is left out, as no felt period is marked."
        )
    return trials, notes
