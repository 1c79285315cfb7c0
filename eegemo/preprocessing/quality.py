"""Which electrodes were bad in a session, pooled from its trials, and how to tell the user.

`faults.find_faults` judges one trial, or one chunk of a long one. Each bad electrode there gives a
`Finding`. `pool_findings` turns a session's findings into one `Verdict` for each electrode that was
bad often enough to be worth naming.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from eegemo.core.text import listed

# The reason that is given for an electrode with no signal.
FLAT = "flat"
# The reason for one that the others do not predict. Losing its only near neighbour can cause that.
UNLIKE = "unlike its neighbours"

# An electrode is named if it is bad for this share of a session, or in a trial of this length.
# Lower limits would name an electrode for one short trial, which is judged from little signal.
_MIN_NAMED_SHARE = 0.15
_MIN_NAMED_SECONDS = 20.0
# From this share of the time on, a message simply calls the electrode bad, and gives no share.
_NEARLY_ALWAYS = 0.9
# A message lists this many sessions, and this many electrodes of each, so that it stays readable.
_MAX_LISTED = 8


class Finding(NamedTuple):
    """An electrode that was bad in one trial, or in one chunk of a trial, that lasts `seconds`."""

    channel: str
    reason: str
    seconds: float
    repaired: bool


class Verdict(NamedTuple):
    """An electrode's commonest fault in a session, and the share of the time that it was bad."""

    reason: str
    share: float
    repaired: bool


def pool_findings(findings: Iterable[Finding], seconds: float) -> dict[str, Verdict]:
    """Return a verdict for each electrode that was bad often enough to be named.

    Args:
        seconds: The whole length of the session or recording that the findings come from.
    """
    by_channel: dict[str, list[Finding]] = {}
    for finding in findings:
        by_channel.setdefault(finding.channel, []).append(finding)

    verdicts = {}
    for channel, channel_findings in by_channel.items():
        bad_seconds = sum(finding.seconds for finding in channel_findings)
        share = min(1.0, bad_seconds / seconds)
        if share >= _MIN_NAMED_SHARE or any(map(_is_certain, channel_findings)):
            reasons = Counter(finding.reason for finding in channel_findings)
            commonest_reason, _ = reasons.most_common(1)[0]
            always_repaired = all(finding.repaired for finding in channel_findings)
            verdicts[channel] = Verdict(commonest_reason, round(share, 4), always_repaired)
    return verdicts


def describe_bad_electrodes(
    verdicts: Mapping[str, Mapping[str, Verdict]], repairing: bool, key: str
) -> str:
    """Summarise the bad electrodes of several sessions or recordings in one message.

    Args:
        verdicts: The verdict on each bad electrode, under the name of its session or recording.
        repairing: Whether the user asked for repair.
        key: The key or flag that asks for repair, which the message names if they did not.
    """
    unrepaired = _list_by_place(verdicts, repaired=False)
    if not repairing:
        return (
            f"Bad electrodes were found in {unrepaired}. They are used as they are, without {key}."
        )
    repaired = _list_by_place(verdicts, repaired=True)
    sentences = []
    if repaired:
        sentences.append(f"Bad electrodes were interpolated (preprocess.repair) in {repaired}.")
    if unrepaired:
        sentences.append(
            "Too few good electrodes with known positions remain to interpolate those of "
            f"{unrepaired}. The windows in which they are bad are left out."
        )
    return " ".join(sentences)


def _is_certain(finding: Finding) -> bool:
    """Whether this finding alone is enough to name its electrode."""
    return finding.reason == FLAT or finding.seconds >= _MIN_NAMED_SECONDS


def _list_by_place(verdicts: Mapping[str, Mapping[str, Verdict]], repaired: bool) -> str:
    """List the repaired electrodes, or the others, as in `subject 07: F4 (noisy); subject…`."""
    texts = []
    for place, by_channel in verdicts.items():
        electrodes = [
            _describe_electrode(channel, verdict)
            for channel, verdict in by_channel.items()
            if verdict.repaired == repaired
        ]
        if electrodes:
            texts.append(f"{place}: {listed(electrodes, _MAX_LISTED)}")
    shown = texts[:_MAX_LISTED]
    if len(texts) > _MAX_LISTED:
        shown.append(f"and {len(texts) - _MAX_LISTED} more")
    return "; ".join(shown)


def _describe_electrode(channel: str, verdict: Verdict) -> str:
    """Return a text such as `T8 (popping, 50% of the time)`."""
    if verdict.share >= _NEARLY_ALWAYS:
        return f"{channel} ({verdict.reason})"
    share = max(verdict.share, 0.01)  # so that it never reads 0%
    return f"{channel} ({verdict.reason}, {share:.0%} of the time)"
