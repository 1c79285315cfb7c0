"""Small recordings, written in each format."""

import struct

import numpy as np

from tests.support.matlab import save_hdf5_mat

NAMES = ["Fp1", "Cz", "T7"]


def noise(n_channels=3, n_samples=256, seed=0):
    """Whole microvolts, which every format stores exactly."""
    return np.random.default_rng(seed).integers(-200, 200, (n_channels, n_samples)).astype(float)


def write_edf(
    path, signals, labels=NAMES, seconds=2, units=None, reserved="", n_records=None, gain=1
):
    """EDF, or BDF by the ending, with 1 s records and `gain` units in a digital step."""
    is_bdf = path.suffix.lower() == ".bdf"
    n = len(labels)

    def fields(width, values):
        return b"".join(str(value).encode("latin-1").ljust(width) for value in values)

    header = [
        b"\xffBIOSEMI" if is_bdf else fields(8, [0]),
        fields(80, ["X", "X"]),
        fields(8, ["01.01.20", "00.00.00", 256 * (n + 1)]),
        fields(44, [reserved]),
        fields(8, [seconds if n_records is None else n_records, 1]),
        fields(4, [n]),
        fields(16, labels),
        fields(80, [""] * n),
        fields(8, units or ["uV"] * n),
        fields(8, [f"{end * gain:g}" for end in (-30000, 30000) for _ in labels]),
        fields(8, [-30000] * n + [30000] * n),
        fields(80, [""] * n),
        fields(8, [len(signal) // seconds for signal in signals]),
        fields(32, [""] * n),
    ]
    records = np.hstack([np.reshape(signal, (seconds, -1)) for signal in signals]).astype("<i4")
    body = records.view(np.uint8).reshape(-1, 4)[:, : 3 if is_bdf else 2]
    path.write_bytes(b"".join(header) + body.tobytes())
    return path


def write_brainvision(path, data, labels=NAMES, unit="µV", extra="", gain=1, markers=()):
    path.with_suffix(".eeg").write_bytes(data.T.astype("<f4").tobytes())
    channels = "".join(f"Ch{n + 1}={label},,{gain},{unit}\n" for n, label in enumerate(labels))
    path.write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n{extra}"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(labels)}\nSamplingInterval=7812.5\n"
        f"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n{channels}",
        encoding="utf-8",
    )
    path.with_suffix(".vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        "[Marker Infos]\n" + "".join(f"Mk{n}={text}\n" for n, text in enumerate(markers, 1)),
        encoding="utf-8",
    )
    return path


def write_eeglab(path, data, labels=NAMES, embedded=False, form="flat", events=(), **changes):
    """`events` are (type, latency, duration). `form` is flat, struct (compressed) or 7.3."""
    from scipy.io import savemat

    if not embedded:
        path.with_suffix(".fdt").write_bytes(data.T.astype("<f4").tobytes())
    variables = {
        "data": data.astype(np.float32) if embedded else f"{path.stem}.fdt",
        "nbchan": len(data),
        "pnts": data.shape[1],
        "trials": 1,
        "srate": 128.0,
        "chanlocs": np.array([(label,) for label in labels], dtype=[("labels", object)]),
        "event": np.array(list(events), [(n, object) for n in ("type", "latency", "duration")]),
    }
    variables |= changes
    if form == "7.3":
        save_hdf5_mat(path, {"EEG": variables})
    else:
        is_struct = form == "struct"
        variables = {"EEG": variables} if is_struct else variables
        savemat(path, variables, appendmat=False, do_compression=is_struct)
    return path


def write_fif(path, data, labels=NAMES, types="eeg"):
    import mne

    raw = mne.io.RawArray(data * 1e-6, mne.create_info(labels, 128, types), verbose="error")
    raw.save(path, fmt="double", verbose="error")
    return path


def xdf_stream(name, kind, rate, values, times, channels=(), offset=0.0, clock=None, tag="label"):
    """`channels` are (label, type, unit). `offset` is what its clock lags behind the recorder's.

    Text is a list of markers, or a list of rows of several. `clock` gives the (time, offset)
    pairs that the recorder measured.
    """
    rows = [[text] for text in values] if isinstance(values[0], str) else values
    is_text = isinstance(rows[0][0], str)
    desc = "".join(
        f"<channel><{tag}>{a}</{tag}><type>{b}</type><unit>{c}</unit></channel>"
        for a, b, c in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><nominal_srate>{rate}</nominal_srate>"
        f"<channel_count>{len(rows[0]) if is_text else len(values)}</channel_count>"
        f"<channel_format>{'string' if is_text else 'float32'}</channel_format>"
        f"<desc><channels>{desc}</channels></desc></info>"
    )
    if is_text:
        texts = [[text.encode() for text in row] for row in rows]
        cells = [b"".join(struct.pack("<BI", 4, len(t)) + t for t in row) for row in texts]
    else:
        cells = [row.astype("<f4").tobytes() for row in np.transpose(values)]
    rows = [struct.pack("<Bd", 8, t - offset) + cell for t, cell in zip(times, cells, strict=True)]
    blocks = [rows[first : first + 64] for first in range(0, len(rows), 64)]
    clock = clock or [(times[0] - offset + 5 * n, offset) for n in range(3)]
    return [
        (2, header.encode()),
        *((4, struct.pack("<dd", *pair)) for pair in clock),
        *((3, struct.pack("<BI", 4, len(block)) + b"".join(block)) for block in blocks),
        (6, f"<info><sample_count>{len(rows)}</sample_count></info>".encode()),
    ]


def write_xdf(path, *streams):
    chunks = [struct.pack("<H", 1) + b"<info><version>1.0</version></info>"]
    for number, stream in enumerate(streams, 1):
        chunks += [struct.pack("<HI", tag, number) + content for tag, content in stream]
    path.write_bytes(b"XDF:" + b"".join(struct.pack("<BI", 4, len(c)) + c for c in chunks))
    return path


def csv_lines(data, labels=NAMES, delimiter=",", decimal="."):
    rows = ([repr(float(value)).replace(".", decimal) for value in row] for row in data.T)
    return [delimiter.join(cells) for cells in [*([labels] if labels else []), *rows]]


def write_lines(path, lines, encoding="utf-8", newline="\n"):
    path.write_bytes((newline.join(lines) + newline).encode(encoding))
    return path


def listed(signal):
    """Its events as (onset, duration, label)."""
    return list(signal.events.itertuples(index=False, name=None))
