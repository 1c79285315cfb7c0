"""The texts of the warnings, called *notes*, that the pipeline gives about one signal.

Each begins with `where`, which names the signal, such as `Subject 1, session 1, trial 3`.
"""

from collections.abc import Sequence

from eegemo.io.recording import Signal

# Scalp EEG has tens of µV. A standard deviation outside this range suggests a wrong unit.
_MIN_PLAUSIBLE_MICROVOLTS = 0.1
_MAX_PLAUSIBLE_MICROVOLTS = 5000.0


def shortening_note(
    where: str, which: str, span: range, signal: Signal, cause: str = "breaks"
) -> str:
    """Say that only one span of the signal is used. `which` is "longest" or "last"."""
    return (
        f"{where}: the signal has {cause}, so only its {which} unbroken "
        f"{len(span) / signal.sfreq:.3g} s of {signal.n_samples / signal.sfreq:.3g} s are used."
    )


def dropout_notes(channels: Sequence[str], where: str) -> list[str]:
    """Return a note on the channels that have gaps, or no note if there are none."""
    if not channels:
        return []
    return [
        f"{where}: flat or missing signal in {', '.join(channels)}. Short gaps were bridged; "
        "in longer ones the channel counts as silent."
    ]


def amplitude_notes(amplitude: float, where: str) -> list[str]:
    """Return a note if the amplitude is unlike EEG's. A flat signal is reported elsewhere."""
    if amplitude == 0 or _MIN_PLAUSIBLE_MICROVOLTS <= amplitude <= _MAX_PLAUSIBLE_MICROVOLTS:
        return []
    return [f"{where}: an amplitude of {amplitude:.2g} µV is unlike EEG. Check the unit."]
