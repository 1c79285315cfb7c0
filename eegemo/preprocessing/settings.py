"""The `preprocess.*` keys, and the steps that they switch on."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from eegemo.core.errors import UserError
from eegemo.core.settings import Settings
from eegemo.core.threads import one_blas_thread
from eegemo.electrodes.names import Kind, canonical_name, repeated, understand_labels
from eegemo.io.recording import Recording
from eegemo.preprocessing.eyes import fit_eye_artefact
from eegemo.preprocessing.filters import keep_band, remove_hum, resample


class Preprocessing(Settings):
    """Cleaning, in the order mains, resampling, drift, eyes, band.

    Filtering after resampling treats recordings of different rates alike. `repair` and `reference`
    come before them all, in `Montage.clean`.

    Attributes:
        drift: The edge of a high-pass, in Hz.
        mains: The frequency of the hum to remove, with its harmonics.
        eyes: Whether to remove eye artefacts.
        band: The edges of a band-pass, in Hz.
        sfreq: The rate to resample to.
        reference: `average`, or the electrodes whose mean is subtracted from every channel.
        repair: Whether to interpolate the electrodes that are found to be bad.
    """

    drift: float | None = Field(None, gt=0)
    mains: Literal[50, 60] | None = None
    eyes: bool = False
    band: tuple[float, float] | None = None
    sfreq: float | None = Field(None, ge=1, le=100_000)
    reference: Literal["average"] | tuple[str, ...] | None = None
    repair: bool = False

    @field_validator("reference", mode="before")
    @classmethod
    def _electrodes(cls, value: object) -> object:
        if value is None or value == "average":
            return value
        if isinstance(value, str) and understand_labels([value])[0].kind is Kind.UNKNOWN:
            raise ValueError("it should be null, average, or a list of electrodes such as [M1,M2]")
        given = value if isinstance(value, list | tuple) else [value]
        if list(given) == ["average"]:
            return "average"
        names = [canonical_name(str(name)) or str(name).strip() for name in given]
        if not names or repeated(names):
            raise ValueError("it should name each electrode once, as in [M1,M2]")
        return tuple(names)

    @field_validator("band")
    @classmethod
    def _rising(cls, band: tuple[float, float] | None) -> tuple[float, float] | None:
        if band is not None and not 0 <= band[0] < band[1]:
            raise ValueError("it should be [low, high] in Hz, with 0 ≤ low < high")
        return band

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        """Clean a finite recording, and its baseline with what was fitted on the recording.

        Auxiliary signals are only resampled. With nothing to do, the inputs are returned.
        """
        signals = [self._before_eyes(one) for one in (recording, baseline) if one is not None]
        if self.eyes:
            with one_blas_thread():
                artefact = fit_eye_artefact(signals[0], self.drift)
                signals = [_with(one, one.data - artefact(one)) for one in signals]
        if band := self.band:
            signals = [_with(one, keep_band(one.data, one.sfreq, *band)) for one in signals]
        return signals[0], None if baseline is None else signals[1]

    def _before_eyes(self, recording: Recording) -> Recording:
        sfreq = self.sfreq or recording.sfreq
        nyquist = min(sfreq, recording.sfreq) / 2
        self._check_edges(nyquist)
        if self.mains:
            data = recording.data
            # Within a hertz of Nyquist a tone cannot be told from its own alias.
            for harmonic in np.arange(self.mains, nyquist - 1, self.mains):
                data = remove_hum(data, recording.sfreq, float(harmonic))
            recording = _with(recording, data)
        if sfreq != recording.sfreq:
            auxiliary = {
                name: resample(values[None], recording.sfreq, sfreq)[0]
                for name, values in recording.auxiliary.items()
            }
            data = resample(recording.data, recording.sfreq, sfreq)
            recording = Recording(data, recording.channels, sfreq, auxiliary)
        if self.drift:
            recording = _with(recording, keep_band(recording.data, sfreq, self.drift))
        return recording

    def _check_edges(self, nyquist: float) -> None:
        limit = f"a rate of {2 * nyquist:g} Hz holds nothing above {nyquist:g} Hz"
        if self.band and self.band[1] > nyquist:
            raise UserError(
                f"preprocess.band reaches {self.band[1]:g} Hz, but {limit}. Lower the band's edge."
            )
        if self.drift and self.drift >= nyquist:
            raise UserError(f"preprocess.drift is {self.drift:g} Hz, but {limit}. Try 0.5.")


def _with(recording: Recording, data: np.ndarray) -> Recording:
    return Recording(data, recording.channels, recording.sfreq, recording.auxiliary)


# The power density beyond an edge, over that within it, below which the edge counts as filtered.
_RESIDUE = 0.02
_CYCLES = 8  # of the low edge in a segment, so that its spectrum resolves what lies below


class AfterPublisher(Preprocessing):
    """A model's own cleaning, and the band-pass that its training data came with.

    An edge that the recording has already passed through is left open, since a second pass would
    take off another 6 dB there, which the training data still had.

    Attributes:
        published_band: The edges of that filter, in Hz. A low edge of 0 is open.
        always: Apply both edges, whatever the recording holds.
    """

    published_band: tuple[float, float]
    always: bool = False

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        low, high = self.published_band
        if not self.always:
            low = low if low and holds_below(recording, low) else 0
            high = high if holds_above(recording, high) else math.inf
        clean, rest = super().apply(recording, baseline)
        if not low and high >= clean.sfreq / 2:
            return clean, rest

        # Filters commute, so this one runs last: at the model's rate, and not the device's.
        def filtered(one: Recording) -> Recording:
            data = keep_band(one.data, one.sfreq, low, high)
            return Recording(data, one.channels, one.sfreq, one.auxiliary)

        return filtered(clean), rest and filtered(rest)


def after_publisher(
    own: Preprocessing, applied: Mapping[str, Any], sfreq: float, always: bool
) -> Preprocessing:
    """Add a publisher's `band`, `drift` and `mains` to the cleaning of a model at `sfreq` Hz."""
    own = own.replace(mains=own.mains or applied.get("mains"))
    low, high = applied.get("band") or (0, sfreq / 2)
    low = max(low, applied.get("drift") or 0)
    own_low, own_high = own.band or (0, sfreq / 2)
    if max(own_low, own.drift or 0) >= low and own_high <= high:
        return own
    return AfterPublisher(**dict(own), published_band=(low, high), always=always)


def holds_below(recording: Recording, edge: float) -> bool:
    """Whether some channel may have more than a filter's residue below `edge` Hz."""
    length = round(_CYCLES / edge * recording.sfreq)
    if length > recording.n_samples:
        return True
    return any(_exceeds(recording, length, (0, edge / 2), (edge, 3 * edge)))


def holds_above(recording: Recording, edge: float) -> bool:
    """Whether some channel has more than a filter's residue above `edge` Hz."""
    length = min(recording.n_samples, round(recording.sfreq))
    return any(_exceeds(recording, length, (1.1 * edge, 1.4 * edge), (edge / 2, edge)))


def _exceeds(
    recording: Recording, length: int, beyond: tuple[float, float], within: tuple[float, float]
) -> Iterator[bool]:
    """Compare two bands of each channel's Welch spectrum, from segments of `length` samples."""
    frequencies, taper = np.fft.rfftfreq(length, 1 / recording.sfreq), np.hanning(length)
    outer, inner = ((frequencies > low) & (frequencies <= high) for low, high in (beyond, within))
    if outer.any() and inner.any():
        for row in recording.data:
            segments = np.lib.stride_tricks.sliding_window_view(row, length)[:: length // 2]
            power = np.abs(np.fft.rfft(segments * taper)) ** 2
            yield power[:, outer].mean() > _RESIDUE * power[:, inner].mean()
