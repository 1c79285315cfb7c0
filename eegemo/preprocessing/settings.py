"""The `preprocess.*` keys, and the cleaning steps that they select."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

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
    """The cleaning steps, which run in the order `mains`, `sfreq`, `drift`, `eyes`, `band`.

    Filtering after resampling treats recordings of different rates alike. `repair` and `reference`
    come before them all, in `Montage.read`. `subtract_baseline` comes last, in the `Pipeline`.

    Attributes:
        drift: The edge of a high-pass, in Hz.
        mains: The frequency of the hum to remove, with its harmonics.
        eyes: Whether to remove eye artefacts.
        band: The edges of a band-pass, in Hz.
        sfreq: The rate to resample to.
        reference: `average`, or the electrodes whose mean is subtracted from every channel.
        repair: Whether to interpolate the electrodes that are found to be bad.
        repair_by: What is judged and repaired at once: each `window` with its margins, or each
            whole `trial`. A stream has no whole trial, so only `window` answers alike live.
        subtract_baseline: Whether the mean waveform of the baseline's seconds is subtracted from
            each second of the trial.
        allow_filtered_bands: Only warn of a feature's band that the filters have removed, and do
            not refuse it. Some published protocols measure such bands.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {"repair_by": "trial"}

    drift: float | None = Field(None, gt=0)
    mains: Literal[50, 60] | None = None
    eyes: bool = False
    band: tuple[float, float] | None = None
    sfreq: float | None = Field(None, ge=1, le=100_000)
    reference: Literal["average"] | tuple[str, ...] | None = None
    repair: bool = False
    repair_by: Literal["window", "trial"] = "window"
    subtract_baseline: bool = False
    allow_filtered_bands: bool = False

    @field_validator("reference", mode="before")
    @classmethod
    def _parse_reference(cls, value: object) -> object:
        """Accept `average`, one electrode or a list of them, and give them standard names."""
        if value is None or value == "average":
            return value
        if isinstance(value, str) and understand_labels([value])[0].kind is Kind.UNKNOWN:
            raise ValueError("it should be null, average, or a list of electrodes such as [M1,M2]")
        entries = list(value) if isinstance(value, list | tuple) else [value]
        if entries == ["average"]:
            return "average"
        names = [canonical_name(str(name)) or str(name).strip() for name in entries]
        if not names or repeated(names):
            raise ValueError("it should name each electrode once, as in [M1,M2]")
        return tuple(names)

    @field_validator("band")
    @classmethod
    def _require_rising_edges(cls, band: tuple[float, float] | None) -> tuple[float, float] | None:
        if band is not None and not 0 <= band[0] < band[1]:
            raise ValueError("it should be [low, high] in Hz, with 0 ≤ low < high")
        return band

    @property
    def repairs_by_window(self) -> bool:
        """Whether each window is repaired by itself. Eye removal needs a whole trial at once."""
        return self.repair and self.repair_by == "window" and not self.eyes

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        """Clean a finite recording, and its baseline with what was fitted on the recording.

        Auxiliary signals are only resampled. With nothing to do, the inputs are returned.
        """
        signals = [self._steps_before_eyes(recording)]
        if baseline is not None:
            signals.append(self._steps_before_eyes(baseline))
        if self.eyes:
            with one_blas_thread():
                artefact_in = fit_eye_artefact(signals[0], self.drift)
                signals = [
                    _with_data(signal, signal.data - artefact_in(signal)) for signal in signals
                ]
        if self.band:
            low, high = self.band
            signals = [band_passed(signal, low, high) for signal in signals]
        if baseline is None:
            return signals[0], None
        return signals[0], signals[1]

    def _steps_before_eyes(self, recording: Recording) -> Recording:
        """Remove hum, resample and remove drift. None of these is fitted to the signal."""
        sfreq = self.sfreq or recording.sfreq
        nyquist = min(sfreq, recording.sfreq) / 2
        self._check_edges(nyquist)
        if self.mains:
            recording = _without_hum(recording, self.mains, nyquist)
        if sfreq != recording.sfreq:
            recording = _resampled(recording, sfreq)
        if self.drift:
            recording = band_passed(recording, self.drift)
        return recording

    def _check_edges(self, nyquist: float) -> None:
        """Refuse a filter whose edge lies above the Nyquist frequency."""
        limit = f"a rate of {2 * nyquist:g} Hz holds nothing above {nyquist:g} Hz"
        if self.band and self.band[1] > nyquist:
            raise UserError(
                f"preprocess.band reaches {self.band[1]:g} Hz, but {limit}. Lower the band's edge."
            )
        if self.drift and self.drift >= nyquist:
            raise UserError(f"preprocess.drift is {self.drift:g} Hz, but {limit}. Try 0.5.")


def band_passed(recording: Recording, low: float, high: float = np.inf) -> Recording:
    """Return the recording with only `low` to `high` Hz of its EEG."""
    return _with_data(recording, keep_band(recording.data, recording.sfreq, low, high))


def _without_hum(recording: Recording, mains: int, nyquist: float) -> Recording:
    """Remove the mains' frequency from the EEG, and its harmonics below `nyquist`."""
    data = recording.data
    # Within a hertz of Nyquist a tone cannot be told from its own alias.
    for harmonic in np.arange(mains, nyquist - 1, mains):
        data = remove_hum(data, recording.sfreq, float(harmonic))
    return _with_data(recording, data)


def _resampled(recording: Recording, sfreq: float) -> Recording:
    """Resample the EEG and the auxiliary signals."""
    auxiliary = {
        name: resample(values[None], recording.sfreq, sfreq)[0]
        for name, values in recording.auxiliary.items()
    }
    data = resample(recording.data, recording.sfreq, sfreq)
    return Recording(data, recording.channels, sfreq, auxiliary)


def _with_data(recording: Recording, data: np.ndarray) -> Recording:
    """Return a recording with other EEG, and the same channels, rate and auxiliary signals."""
    return Recording(data, recording.channels, recording.sfreq, recording.auxiliary)
