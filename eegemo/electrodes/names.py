"""What a channel's label means: a scalp electrode under its standard name, or something else.

Three terms are used throughout this package:

- A *label* is a channel's name as a file spells it, such as `EEG FP1-REF`.
- A *site* is a standard place on the scalp, under its standard spelling, such as `Fp1`.
- A *socket* is a numbered input of a dense cap, such as `B7` or `E104`. Some sockets are spelled
  like sites (`C3`, `F4`) but lie elsewhere, so a file's labels must be judged together.

In this module, a *bare label* is a label without padding or a prefix such as `EEG`. A *derivation*
is a label that names a site and the reference that it was measured against, such as `Fp1-CPz`.
"""

import enum
import functools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

# The rows of the 10-05 system (Oostenveld and Praamstra, 2001), front to back.
_ROWS = "Fp AFp AF AFF F FFC FFT FC FT FCC FTT C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I CB"
# The 10-10 system renamed these four sites of the 10-20 system.
_RENAMED_SITES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def _list_sites() -> dict[str, str]:
    """Return the standard spelling of every site, keyed by its name in upper case."""
    places = ["z"]  # the midline
    for number in range(1, 11):
        places += [str(number), f"{number}h"]  # h marks a half step towards the midline
    sites = {}
    for row in _ROWS.split():
        for place in places:
            sites[(row + place).upper()] = row + place
    return sites | _RENAMED_SITES


_SITES = _list_sites()

# The type of signal that some recorders put before a name, as in `EEG Fp1`.
_TYPE_PREFIX = re.compile(r"^(?:EEG|POL|RAW[_ ])[\s._:-]*", re.IGNORECASE)
# A usual reference after a name: a common or average one, or the ears or mastoids (`Fp1-A1`).
_REFERENCE_SUFFIX = re.compile(
    r"\s*[-_:\s]\s*(?:REF\d?|LE|LM|AVG?|AVE|AR|CAR|[AM][12](?:[+/]?[AM]?2)?)$", re.IGNORECASE
)
# Two names that may be the old and the new one of a renamed site, as in `T7/T3` or `P7 (T5)`.
_TWO_NAMES = re.compile(r"([TP]\d)[\s/\\|=,;:_(\[-]*([TP]\d)[)\]]?")
# Eye channels, such as `hEOG`, `VEO` and `LOC`.
_EYE = re.compile(r"EOG|^(?:[HV]EO[LRUD]?|[LR]OC)\b", re.IGNORECASE)
# Other signals of the body, the ears and mastoids, a headset's sensors, and bookkeeping columns.
_NOT_EEG = re.compile(
    r"E[CKM]G|^(?:[AM][12](?:-.*)?$|EXG\d$|STI\b|[CE]Q[._]|PM\.|POW\.|MOT\.|HSI_|ACC|GYRO|MAG"
    r"|GSR|EDA|PPG|RESP|PLET|TEMP(?!OR)|ERG|PHOTIC|PULSE|SPO2|HEART|STATUS|TRIG|STIM|MARK|EVENT|LABEL"
    r"|CLASS|TIME|SAMPLE|INDEX|COUNTER|PACKET|EPOCH|TRIAL|SUBJECT|INTERPOLATED|BATTERY|RAWCQ"
    r"|(?:RIGHT |LEFT )?AUX|UNNAMED)",
    re.IGNORECASE,
)
# A label that only numbers its channel, such as `001`, `Ch 4` or `B7`.
_PLACEHOLDER = re.compile(r"(?:EXG)?[\s_]*(?:CHANNEL|CHAN|CH|[A-Z])?[\s._#-]*\d+", re.IGNORECASE)
# The letter of a bank of sockets, and a number within the bank.
_SOCKET = re.compile(r"[A-H]\d{1,2}", re.IGNORECASE)
# A cap of named sites may have A1 and A2 for the ears, but it has none of these.
_SOCKETS_OF_NUMBERED_CAPS_ONLY = frozenset({"A3", "A4", "B1", "B2"})
# A few labels such as A1 or E1 occur on any cap. It takes this many to make a numbered cap.
MIN_SOCKETS = 16


class Kind(enum.Enum):
    """What a channel records, judging by its label."""

    ELECTRODE = enum.auto()
    EYE = enum.auto()
    NOT_EEG = enum.auto()  # ECG, an ear, a counter
    BIPOLAR = enum.auto()  # the difference between two scalp electrodes
    PLACEHOLDER = enum.auto()  # a mere number, such as `EEG 001`
    UNKNOWN = enum.auto()


class Channel(NamedTuple):
    """A classified label. `name` is standard for an electrode, and contains `EOG` for an eye."""

    name: str
    kind: Kind


class _Derivation(NamedTuple):
    """The two halves of a label such as `Fp1-CPz`. The reference is in upper case."""

    site: str
    reference: str


@functools.lru_cache(maxsize=4096)
def canonical_name(name: str) -> str | None:
    """Return the standard spelling of a scalp electrode, or None if `name` is not one.

    `EEG FP1-REF` and `fp1.` give `Fp1`; the old `T3` gives `T7`, as does `T7/T3`.
    """
    without_reference = _REFERENCE_SUFFIX.sub("", _bare_label(name))
    spelling = without_reference.rstrip(".").upper()
    two_names = _TWO_NAMES.fullmatch(spelling)
    if not two_names:
        return _SITES.get(spelling)
    first, second = two_names.groups()
    are_old_and_new_name = first != second and _SITES.get(first) == _SITES.get(second)
    return _SITES.get(first) if are_old_and_new_name else None


def understand_labels(labels: Sequence[str]) -> list[Channel]:
    """Classify the labels of one file together, since a label's meaning can depend on the rest.

    `Fp1-CPz` is the electrode Fp1 if the other labels share that reference, and bipolar otherwise.
    `C3` is no electrode on a cap whose sockets are numbered A1, A2, A3, …, B1, B2, ….
    """
    return list(_classify_file(tuple(labels)))


def as_labelled(label: str) -> Channel:
    """Classify a label but keep its spelling, for caps whose A1 or C3 is a socket, not a site.

    Every label is taken for an electrode, unless it is empty or clearly names another signal.
    """
    channel = _classify_label(label)
    name = label.strip()
    is_other_signal = channel.kind in (Kind.EYE, Kind.NOT_EEG) and not _SOCKET.fullmatch(name)
    if is_other_signal or not name:
        return channel
    return Channel(name, Kind.ELECTRODE)


def repeated(names: Sequence[str]) -> list[str]:
    """Return the names that occur more than once, in order of first occurrence."""
    return [name for name, count in Counter(names).items() if count > 1]


@functools.lru_cache(maxsize=64)  # the files of a study share their labels
def _classify_file(labels: tuple[str, ...]) -> Sequence[Channel]:
    """Classify each label alone, and then correct for sockets or for a shared reference."""
    channels = [_classify_label(label) for label in labels]
    bare_labels = [_bare_label(label) for label in labels]

    if _has_sockets({name.upper() for name in bare_labels}):
        for index, name in enumerate(bare_labels):
            if _PLACEHOLDER.fullmatch(name):
                channels[index] = Channel(labels[index].strip(), Kind.PLACEHOLDER)
        return channels

    derivations = {}
    for index, name in enumerate(bare_labels):
        if derivation := _split_derivation(name):
            derivations[index] = derivation
    references = {derivation.reference for derivation in derivations.values()}
    n_electrodes = sum(channel.kind is Kind.ELECTRODE for channel in channels)
    # One derivation, or a few beside more plain electrodes, are taken to be really bipolar.
    if len(references) == 1 and len(derivations) > max(n_electrodes, 1):
        for index, derivation in derivations.items():
            channels[index] = Channel(derivation.site, Kind.ELECTRODE)
    return channels


@functools.lru_cache(maxsize=4096)
def _classify_label(label: str) -> Channel:
    """Classify one label without regard to the others in its file."""
    if site := canonical_name(label):
        return Channel(site, Kind.ELECTRODE)
    name = label.strip()
    bare_label = _bare_label(label)
    if _EYE.search(bare_label):
        return Channel(_with_eog(name), Kind.EYE)
    if _NOT_EEG.search(bare_label):
        return Channel(name, Kind.NOT_EEG)
    if _is_bipolar(bare_label):
        return Channel(name, Kind.BIPOLAR)
    if _PLACEHOLDER.fullmatch(bare_label):
        return Channel(name, Kind.PLACEHOLDER)
    return Channel(name, Kind.UNKNOWN)


def _has_sockets(names: set[str]) -> bool:
    """Return whether the cap is numbered in lettered banks, even if some channels were removed.

    Args:
        names: The file's bare labels, in upper case.
    """
    if names >= _SOCKETS_OF_NUMBERED_CAPS_ONLY:
        return True
    numbered = {name for name in names if _SOCKET.fullmatch(name)}
    only_sockets = numbered - _SITES.keys()
    only_sites = (names - numbered) & _SITES.keys()
    # A numbered cap may name one site, such as its reference Cz.
    return len(only_sockets) >= MIN_SOCKETS and len(only_sites) <= 1


def _bare_label(label: str) -> str:
    """Return a label without its padding, its quotes and a prefix such as `EEG`."""
    unpadded = label.strip(" \t\0\xa0'\"")
    return _TYPE_PREFIX.sub("", unpadded).rstrip(". ")


def _with_eog(name: str) -> str:
    """Return an eye channel's name with `EOG` in it, by which later steps know it."""
    name = re.sub("eog", "EOG", name, flags=re.IGNORECASE)
    return name if "EOG" in name else f"EOG {name}"


def _split_derivation(bare_label: str) -> _Derivation | None:
    """Split a label such as `Fp1-CPz` into its site and its reference.

    Returns None for any other label, and for one with a usual reference, such as `Fp1-A1`.
    """
    first, dash, second = bare_label.partition("-")
    site = canonical_name(first)
    if not dash or not site or canonical_name(bare_label):
        return None
    return _Derivation(site, second.strip().upper())


def _is_bipolar(bare_label: str) -> bool:
    """Return whether a label names two scalp sites, as `FP1-F7` and `T8-P8-1` do."""
    derivation = _split_derivation(bare_label)
    if derivation is None:
        return False
    reference, _, _ = derivation.reference.partition("-")
    return canonical_name(reference) is not None
