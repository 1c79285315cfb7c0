"""What the header of an XDF stream says: its name, its type, its rate and its channels.

A header is XML. pyxdf gives each element as a dictionary from a tag to the list of the children
with that tag, and an element that holds only text as that text.
"""

import functools
import re
from typing import Any

from eegemo.io.stored import Column, typed_columns

# A stream's type is free text, so it is judged by the words in it.
_MARKER_TYPE = re.compile(r"marker|event|trig|stim", re.IGNORECASE)
# EEG, EXG, "signal", "data" or no type at all, but not a stream such as EmotivPRO's EEG-Quality.
_SIGNAL_TYPE = re.compile(
    r"(?!.*(?:quality|impedance))(?:.*(?:E[EX]G|signal|data)|$)", re.IGNORECASE
)


def is_signal_type(stream_type: str) -> bool:
    """Return whether a stream of this type may hold raw EEG."""
    return bool(_SIGNAL_TYPE.match(stream_type))


class StreamHeader:
    """The header of one stream, read from the `info` element that pyxdf has parsed."""

    def __init__(self, info: dict[str, Any]) -> None:
        self._info = info

    @property
    def name(self) -> str:
        return _child_text(self._info, "name")

    @property
    def stream_type(self) -> str:
        """What the sender says the stream holds, such as `EEG` or `Markers`."""
        return _child_text(self._info, "type")

    @property
    def nominal_sfreq(self) -> float:
        """The rate in Hz that the sender states, or 0 if samples come at irregular times."""
        return float(_child_text(self._info, "nominal_srate") or 0)

    @property
    def is_typed_eeg(self) -> bool:
        """Whether the stream's type says EEG."""
        return "EEG" in self.stream_type.upper()

    @property
    def is_markers(self) -> bool:
        """Whether the stream holds markers: by its type, as text, or as one irregular channel."""
        if _child_text(self._info, "channel_format") == "string":
            return True
        if _MARKER_TYPE.search(self.stream_type):
            return True
        has_one_channel = _child_text(self._info, "channel_count") == "1"
        return has_one_channel and not self.nominal_sfreq and not self.is_typed_eeg

    @functools.cached_property
    def columns(self) -> list[Column]:
        """A column for each channel. Some senders give a channel a name in place of a label."""
        labels = [
            _child_text(channel, "label") or _child_text(channel, "name")
            for channel in self._channel_elements
        ]
        units = [_child_text(channel, "unit") for channel in self._channel_elements]
        return typed_columns(labels, self.channel_types, units, self.nominal_sfreq or None)

    @property
    def channel_types(self) -> list[str]:
        """The type of each channel, which is empty where the header states none."""
        return [_child_text(channel, "type") for channel in self._channel_elements]

    @property
    def _channel_elements(self) -> list[Any]:
        """The XML element of each channel. All are None if the header lists too few or many."""
        n_channels = int(_child_text(self._info, "channel_count"))
        description = _child(self._info, "desc")
        channel_list = _child(description, "channels")
        elements = channel_list.get("channel", []) if isinstance(channel_list, dict) else []
        if len(elements) != n_channels:  # there is no telling which are meant
            return [None] * n_channels
        return elements


def _child(element: Any, tag: str) -> Any:
    """Return an element's first child with this tag, or None."""
    if not isinstance(element, dict) or tag not in element:
        return None
    return element[tag][0]


def _child_text(element: Any, tag: str) -> str:
    """Return the text of an element's first child with this tag, or an empty string."""
    return str(_child(element, tag) or "").strip()
