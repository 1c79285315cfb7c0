"""Files in DEAP's three formats."""

import struct

import numpy as np
from scipy.io import savemat

GENEVA_ORDER = (  # noqa: SIM905
    "Fp1 AF3 F3 F7 FC5 FC1 C3 T7 CP5 CP1 P3 P7 PO3 O1 Oz Pz "
    "Fp2 AF4 Fz F4 F8 FC6 FC2 Cz C4 T8 CP6 CP2 P4 P8 PO4 O2"
).split()
TWENTE_ORDER = (  # noqa: SIM905
    "Fp1 AF3 F7 F3 FC1 FC5 T7 C3 CP1 CP5 P7 P3 Pz PO3 O1 Oz "
    "O2 PO4 P4 P8 CP6 CP2 C4 T8 FC6 FC2 F4 F8 AF4 Fp2 Fz Cz"
).split()
RATINGS_HEADER = (
    "Participant_id,Trial,Experiment_id,Start_time,Valence,Arousal,Dominance,Liking,Familiarity"
)


def random_deap(seed=0, n_trials=40, seconds=60, sfreq=128):
    """White noise shaped (trials, 40, 3 s + `seconds`), and random ratings shaped (trials, 4)."""
    rng = np.random.default_rng(seed)
    data = rng.normal(0, 10, (n_trials, 40, round((3 + seconds) * sfreq)))
    data[:, 36] += 50_000  # GSR is in ohms
    return data, rng.uniform(1, 9, (n_trials, 4)).round(2)


def write_deap(folder, data, labels, person=1, format="dat"):
    """Write sNN.dat as Python 2 did, or sNN.mat, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"s{person:02}.{format}"
    arrays = {"labels": np.asarray(labels, float), "data": np.asarray(data)}
    if format == "mat":
        savemat(path, arrays)
    else:
        path.write_bytes(python2_pickle(arrays))
    return path


def python2_pickle(arrays):
    """A dict of arrays at protocol 2, with all text and data in the old string opcodes."""

    def string(value):
        if len(value) < 256:
            return b"U" + bytes([len(value)]) + value  # SHORT_BINSTRING
        return b"T" + struct.pack("<i", len(value)) + value  # BINSTRING

    def integer(value):
        return b"J" + struct.pack("<i", value)

    parts = [b"\x80\x02}q\x01("]
    for name, array in arrays.items():
        byte_order, code = array.dtype.str[:1].encode(), array.dtype.str[1:].encode()
        parts += [
            string(name.encode()),
            b"cnumpy.core.multiarray\n_reconstruct\nq\x02cnumpy\nndarray\nq\x03K\x00\x85U\x01b\x87R",
            b"(K\x01(" + b"".join(map(integer, array.shape)) + b"t",
            b"cnumpy\ndtype\n" + string(code) + b"K\x00K\x01\x87R",
            b"(K\x03" + string(byte_order) + b"NNN" + integer(-1) * 2 + b"K\x00tb",
            b"\x88" if np.isfortran(array) else b"\x89",
            string(array.tobytes("A")),
            b"tb",
        ]
    return b"".join([*parts, b"u."])


def write_ratings(folder, labels, order, person=1):
    """Add a subject to participant_ratings.csv. `order` is their video numbers as shown."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "participant_ratings.csv"
    lines = path.read_text().splitlines() if path.exists() else [RATINGS_HEADER]
    familiarity = "" if person in (2, 15, 23) else "3"
    for trial, video in enumerate(order, start=1):
        ratings = ",".join("" if np.isnan(value) else f"{value:g}" for value in labels[video - 1])
        lines.append(f"{person},{trial},{video},{trial * 800_000},{ratings},{familiarity}")
    path.write_text("\n".join(lines) + "\n")
    return path


def write_deap_bdf(folder, data, order, person=1, sfreq=512):
    """Write the sNN.bdf in which `data`'s videos are shown in `order`, and return its path.

    `data` is as for `write_deap`, but at `sfreq`. The site and the quirks of the status channel
    follow from `subject`. Each electrode gets an offset of its own.
    """
    rest, gap = np.ones((40, 2 * sfreq)), np.ones((40, sfreq))
    pieces, markers = [rest], {sfreq // 2: 1, sfreq: 2}
    for video in order:
        start = sum(piece.shape[1] for piece in pieces)
        end = start + data.shape[2]
        markers |= {start: 3, start + 3 * sfreq: 4, end: 5, end + sfreq // 2: 1}
        pieces += [data[video - 1], gap]
    joined = np.concatenate(pieces, axis=1)
    joined = np.pad(joined, [(0, 0), (0, -joined.shape[1] % sfreq)], mode="edge")
    status = np.zeros(joined.shape[1], int)
    for sample, code in markers.items():
        status[sample : sample + 5] = code
    if person >= 24:
        status |= 0x18FF00
        status[: sfreq // 4] = 0x19FF00
        status[len(status) // 2 :] |= 0x400000

    zero = np.zeros(joined.shape[1])
    signals = [
        (name, "uV", joined[GENEVA_ORDER.index(name)] + 500 * row - 8000)
        for row, name in enumerate(TWENTE_ORDER if person <= 22 else GENEVA_ORDER)
    ]
    for pair, bipolar in enumerate(joined[32:36]):
        signals.append((f"EXG{2 * pair + 1}", "uV", 700 + bipolar / 2))
        signals.append((f"EXG{2 * pair + 2}", "uV", 700 - bipolar / 2))
    in_nanosiemens = 1e9 / np.maximum(joined[36], 4000)
    signals.append(("GSR1", "nS", in_nanosiemens) if person <= 22 else ("GSR1", "Ohm", joined[36]))
    signals += [(name, "uV", zero) for name in ("GSR2", "Erg1", "Erg2")]
    signals += [("Resp", "uV", joined[37]), ("Plet", "uV", joined[38])]
    signals.append(("Temp", "Celsius", joined[39]))
    if person >= 29:
        signals.append(("", "", zero))
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"s{person:02}.bdf"
    path.write_bytes(_bdf(signals, status, sfreq, status_is_named=person <= 23))
    return path


def _bdf(signals, status, sfreq, status_is_named):
    """Records of one second, at BioSemi's 1/32 of a unit per step."""

    def fields(width, *values):
        return b"".join(str(value).ljust(width).encode() for value in values)

    n, n_records = len(signals) + 1, len(status) // sfreq
    names, units, values = zip(*signals, strict=True)
    top = 2**23
    # A status channel without a name is described like any signal.
    status_top = top if status_is_named else top // 32
    header = [
        b"\xffBIOSEMI" + fields(80, "", "") + b"01.07.1010.00.00" + fields(8, 256 * (n + 1)),
        fields(44, "24BIT") + fields(8, n_records, 1) + fields(4, n),
        fields(16, *names, "Status" if status_is_named else "") + fields(80, *[""] * n),
        fields(8, *units, "Boolean" if status_is_named else "uV"),
        fields(8, *[-top // 32] * (n - 1), -status_top),
        fields(8, *[top // 32 - 1] * (n - 1), status_top - 1),
        fields(8, *[-top] * n, *[top - 1] * n) + fields(80, *[""] * n),
        fields(8, *[sfreq] * n) + fields(32, *[""] * n),
    ]
    step = (top // 16 - 1) / (2 * top - 1)
    digital = np.vstack([np.round((np.array(values) + top // 32) / step) - top, status])
    records = digital.astype("<i4").reshape(n, n_records, sfreq).swapaxes(0, 1).copy()
    return b"".join(header) + records.view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
