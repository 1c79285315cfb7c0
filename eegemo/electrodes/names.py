"""What a channel's label means: a scalp electrode under its standard name, or something else."""

import enum
import functools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

# The rows of the 10-05 system (Oostenveld and Praamstra, 2001), front to back.
_ROWS = "Fp AFp AF AFF F FFC FFT FC FT FCC FTT C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I CB"
_PLACES = ["z", *(f"{number}{half}" for number in range(1, 11) for half in ("", "h"))]
_SITES = {(row + place).upper(): row + place for row in _ROWS.split() for place in _PLACES}
_SITES.update(T3="T7", T4="T8", T5="P7", T6="P8")

_TYPE_PREFIX = re.compile(r"^(?:EEG|POL|RAW[_ ])[\s._:-]*", re.IGNORECASE)
_REFERENCE_SUFFIX = re.compile(
    r"\s*[-_:\s]\s*(?:REF\d?|LE|LM|AVG?|AVE|AR|CAR|[AM][12](?:[+/]?[AM]?2)?)$", re.IGNORECASE
)
_TWO_NAMES = re.compile(r"([TP]\d)[\s/\\|=,;:_(\[-]*([TP]\d)[)\]]?")
_EYE = re.compile(r"EOG|^(?:[HV]EO[LRUD]?|[LR]OC)\b", re.IGNORECASE)
_NOT_EEG = re.compile(
    r"E[CKM]G|^(?:[AM][12](?:-.*)?$|EXG\d$|STI\b|[CE]Q[._]|PM\.|POW\.|MOT\.|HSI_|ACC|GYRO|MAG"
    r"|GSR|EDA|PPG|RESP|PLET|TEMP(?!OR)|ERG|PHOTIC|PULSE|SPO2|HEART|STATUS|TRIG|STIM|MARK|EVENT|LABEL"
    r"|CLASS|TIME|SAMPLE|INDEX|COUNTER|PACKET|EPOCH|TRIAL|SUBJECT|INTERPOLATED|BATTERY|RAWCQ"
    r"|(?:RIGHT |LEFT )?AUX|UNNAMED)",
    re.IGNORECASE,
)
_SOCKET = re.compile(r"[A-H]\d{1,2}", re.IGNORECASE)
_FEWEST_SOCKETS = 16
_PLACEHOLDER = re.compile(r"(?:EXG)?[\s_]*(?:CHANNEL|CHAN|CH|[A-Z])?[\s._#-]*\d+", re.IGNORECASE)


class Kind(enum.Enum):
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


@functools.lru_cache(maxsize=4096)
def canonical_name(name: str) -> str | None:
    """The standard spelling of a scalp electrode, or None if `name` is not one.

    `EEG FP1-REF` and `fp1.` give `Fp1`; the old `T3` gives `T7`, as does `T7/T3`.
    """
    plain = _REFERENCE_SUFFIX.sub("", _bare(name)).rstrip(".").upper()
    if both := _TWO_NAMES.fullmatch(plain):
        first, second = (_SITES.get(spelling) for spelling in both.groups())
        return first if first == second and both[1] != both[2] else None
    return _SITES.get(plain)


def understand_labels(labels: Sequence[str]) -> list[Channel]:
    """Classify the labels of one file together, since a label's meaning can depend on the rest.

    `Fp1-CPz` is the electrode Fp1 if the other labels share that reference, and bipolar otherwise.
    `C3` is no electrode on a cap whose sockets are numbered A1, A2, A3, …, B1, B2, ….
    """
    return list(_understand_together(tuple(labels)))


@functools.lru_cache(maxsize=64)  # the files of a study share their labels
def _understand_together(labels: tuple[str, ...]) -> Sequence[Channel]:
    bare = [_bare(label) for label in labels]
    if _has_sockets({name.upper() for name in bare}):
        return [
            Channel(label.strip(), Kind.PLACEHOLDER)
            if _PLACEHOLDER.fullmatch(name)
            else _understand(label)
            for label, name in zip(labels, bare, strict=True)
        ]
    channels = [_understand(label) for label in labels]
    derived = {row: pair for row, name in enumerate(bare) if (pair := _derivation(name))}
    n_plain = sum(channel.kind is Kind.ELECTRODE for channel in channels)
    references = {reference for _, reference in derived.values()}
    if len(references) == 1 and len(derived) > max(n_plain, 1):
        for row, (site, _) in derived.items():
            channels[row] = Channel(site, Kind.ELECTRODE)
    return channels


def as_labelled(label: str) -> Channel:
    """Classify a label but keep its spelling, for caps whose A1 or C3 is a socket, not a site."""
    channel, name = _understand(label), label.strip()
    is_other = channel.kind in (Kind.EYE, Kind.NOT_EEG) and not _SOCKET.fullmatch(name)
    return channel if is_other or not name else Channel(name, Kind.ELECTRODE)


def repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _has_sockets(names: set[str]) -> bool:
    """Whether the cap is numbered in lettered banks, even if some of its channels were removed."""
    numbered = set(filter(_SOCKET.fullmatch, names))
    n_sockets, n_sites = len(numbered - _SITES.keys()), len((names - numbered) & _SITES.keys())
    return {"A3", "A4", "B1", "B2"} <= names or (n_sockets >= _FEWEST_SOCKETS and n_sites <= 1)


def _bare(label: str) -> str:
    return _TYPE_PREFIX.sub("", label.strip(" \t\0\xa0'\"")).rstrip(". ")


def _derivation(bare: str) -> tuple[str, str] | None:
    """The electrode and the reference in `Fp1-CPz`, unless the reference is a usual one."""
    first, dash, second = bare.partition("-")
    site = canonical_name(first)
    if not (dash and site) or canonical_name(bare):
        return None
    return site, second.strip().upper()


@functools.lru_cache(maxsize=4096)
def _understand(label: str) -> Channel:
    name, bare = label.strip(), _bare(label)
    if site := canonical_name(label):
        return Channel(site, Kind.ELECTRODE)
    if _EYE.search(bare):
        marked = re.sub("eog", "EOG", name, flags=re.IGNORECASE)
        return Channel(marked if "EOG" in marked else f"EOG {name}", Kind.EYE)
    if _NOT_EEG.search(bare):
        return Channel(name, Kind.NOT_EEG)
    if (pair := _derivation(bare)) and canonical_name(pair[1].partition("-")[0]):
        return Channel(name, Kind.BIPOLAR)
    return Channel(name, Kind.PLACEHOLDER if _PLACEHOLDER.fullmatch(bare) else Kind.UNKNOWN)
