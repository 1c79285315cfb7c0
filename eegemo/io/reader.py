"""Reading any supported file as EEG in microvolts, with standard electrode names."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from eegemo.core.errors import UserError, warn
from eegemo.core.text import counted
from eegemo.electrodes.names import Kind
from eegemo.io.contents import Contents, check_arguments, interpret
from eegemo.io.formats import open_stored
from eegemo.io.recording import Recording
from eegemo.io.states import without_states


class RecordingFile(Contents):
    """A recording that stays on disk until it is read."""

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Read samples `start` to `stop` of these channels and the auxiliary ones, in µV."""
        with _explain_read_errors(self.path):
            return Recording(*self.span(channels, start, stop))


def read_recording(
    path: str | os.PathLike[str],
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    variable: str | None = None,
) -> Recording:
    """Read the scalp EEG in a file, as float64 microvolts.

    The optional arguments supply what a file does not state. A rate or names that contradict the
    file are refused. Whatever had to be worked around is reported in a `DataWarning`.

    A text file may state its rate above the header (`Sampling rate: 250`), or have a column `time`
    or `timestamp`. It may state its unit in the header (`Fp1 (mV)`) or in a row below. An empty
    cell is NaN. Of a .npz or .mat file, the only matrix is read, or the one called `data` or `eeg`.
    Of two amplifiers in an XDF file, choose one by naming each of the other's channels "-".

    The file is read alone. To apply its BIDS sidecars too, give a model's `predict` the path.

    Args:
        path: An EDF, BDF, BrainVision, EEGLAB, FIF, XDF, NumPy, MATLAB, CSV or headset file.
        sfreq: Samples a second.
        channels: A name for each channel in the file's order, or "-" to skip it; or a file that
            lists them, such as a .locs file.
        unit: "V", "mV" or "uV", which also corrects a wrong unit in the file; or "auto", to go by
            the amplitude where it is not that of EEG. Otherwise values with no unit count as µV.
        variable: The name of the EEG's array, in a .npz or .mat file that holds several.

    Returns:
        The signal shaped (channels, samples), with standard electrode names, the eye channels,
        the markers as `events`, and the `breaks` at which recording was paused or cut.

    Raises:
        UserError: If the file is damaged or lacks something. The message names the remedy.

    Examples:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "rest.csv")
        >>> _ = path.write_text("EEG FP1-REF,T3,Marker\\n12,-3,0\\n-8,4,7\\n5,9,0\\n")
        >>> recording = read_recording(path, sfreq=250)
        >>> recording.channels, recording.data.shape
        (['Fp1', 'T7'], (2, 3))
        >>> recording.events
           onset  duration label
        0  0.004       0.0     7
        >>> folder.cleanup()
    """
    file = open_recording(path, sfreq, channels, unit, variable)
    if file.epochs and file.breaks:
        warn(
            f"{file.path} holds {file.epochs.describe()}. They are joined end to end, with "
            f"{counted(len(file.breaks), 'break')} that no window or filter spans."
        )
    return file.read()


def open_recording(
    path: str | os.PathLike[str],
    sfreq: float | None = None,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
    variable: str | None = None,
    *,
    as_fallback: bool = False,
    keep_labels: bool = False,
    kinds: Mapping[str, Kind] | None = None,
    state_column: str | None = None,
) -> RecordingFile:
    """Like `read_recording`, but leave the samples on disk.

    Args:
        as_fallback: Let what the file states win over the arguments instead of clashing with them,
            so that one set of arguments can serve a mixed collection of files. `unit` then
            overrules a file only if it gives the amplitude of EEG and the file's own does not.
        keep_labels: Leave the file's labels as they are, even one that reads like a site or ear.
        kinds: `Kind.EYE` or `Kind.NOT_EEG` for the channels with these labels, if there are any.
        state_column: A column of classes, which is not read as EEG whatever its name.
    """
    check_arguments(sfreq, unit)
    file = Path(path).expanduser()
    with _explain_read_errors(file):
        stored = open_stored(file, variable, as_fallback)
        if kinds:
            columns = [
                replace(column, kind=kinds.get(column.label, column.kind))
                for column in stored.columns
            ]
            stored = replace(stored, columns=columns)
        if state_column:
            stored, channels = without_states(stored, channels, state_column)
        contents = interpret(file, stored, sfreq, channels, unit, as_fallback, keep_labels)
    return RecordingFile(**vars(contents))


@contextlib.contextmanager
def _explain_read_errors(path: Path) -> Iterator[None]:
    """Turn an error of the operating system into a `UserError` that names the file."""
    try:
        yield
    except OSError as error:
        raise UserError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
