"""Headers that mislead: about the length, the files, the names and the unit."""

import json
import shutil
import tracemalloc
import warnings

import mne
import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.electrodes.names import Kind
from eegemo.io.formats import companions
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.stored import parsing
from tests.support import recordings as write
from tests.support.matlab import save_hdf5_mat
from tests.support.recordings import NAMES, csv_lines, listed, noise, write_edf, write_lines

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise()
OTHER = noise(seed=1)


def grown_npy(path):
    np.save(path, DATA.T[:128].copy())
    path.write_bytes(path.read_bytes() + DATA.T[128:].tobytes())
    return path


UNDERCOUNTED = {
    "a.edf": lambda path: write_edf(path, DATA, n_records=1),
    "a.bdf": lambda path: write_edf(path, DATA, n_records=1),
    "a.vhdr": lambda path: write.write_brainvision(path, DATA, extra="DataPoints=128\n"),
    "a.set": lambda path: write.write_eeglab(path, DATA, pnts=128),
    "whole.set": lambda path: write.write_eeglab(path, DATA, embedded=True, pnts=128),
    "a.npy": grown_npy,
}


@pytest.mark.parametrize("name", UNDERCOUNTED)
def test_samples_beyond_the_headers_count_are_read(tmp_path, name):
    with pytest.warns(DataWarning, match="header counts (1 s|128 samples), but it holds (2 s|256)"):
        recording = read_recording(UNDERCOUNTED[name](tmp_path / name), 128, NAMES)
    np.testing.assert_allclose(recording.data, DATA, atol=1e-9)


def test_a_surplus_that_is_no_continuation_is_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.save(file, DATA)
        np.save(file, OTHER)
    with pytest.raises(UserError, match="several arrays"):
        read_recording(tmp_path / "a.npy", 128, NAMES)
    with pytest.raises(UserError, match=r"holds 4 channels where its .set has 3"):
        read_recording(write.write_eeglab(tmp_path / "a.set", noise(4), nbchan=3))


SETS = {
    ".vhdr": lambda path, data: write.write_brainvision(
        path, data, markers=[f"A,{path.stem},1,0,0"]
    ),
    ".set": write.write_eeglab,
}


@pytest.mark.parametrize("ending", SETS)
def test_a_copied_header_does_not_lead_to_another_persons_eeg(tmp_path, ending):
    first = SETS[ending](tmp_path / f"p01{ending}", DATA)
    second = shutil.copy(first, SETS[ending](tmp_path / f"p02{ending}", OTHER))
    with pytest.warns(DataWarning, match=r"names p01\..*but p02\..* is read instead"):
        recording = read_recording(second)
    np.testing.assert_array_equal(recording.data, OTHER)
    expected_labels = ["p02"] if ending == ".vhdr" else []
    assert list(recording.events.label) == expected_labels
    assert {file.stem for file in companions(second)} == {"p02"}

    for file in companions(second):
        file.unlink()
    with pytest.warns(DataWarning, match=f"belongs to p01{ending}, so the two share"):
        np.testing.assert_array_equal(read_recording(second).data, DATA)
    assert companions(second) == companions(first) != []


@pytest.mark.parametrize("ending", SETS)
@pytest.mark.parametrize("header_only", [False, True])
def test_renamed_files_are_read_and_watched(tmp_path, ending, header_only):
    path = SETS[ending](tmp_path / f"old{ending}", DATA)
    others = [f if header_only else f.rename(f.with_stem("New")) for f in companions(path)]
    path = path.rename(path.with_stem("new"))
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data, DATA)
    assert len(recording.events) == (ending == ".vhdr")
    assert [f.name.lower() for f in companions(path)] == [f.name.lower() for f in others] != []


def test_a_missing_marker_file_is_told_of(tmp_path):
    path = write.write_brainvision(tmp_path / "a.vhdr", DATA)
    path.with_suffix(".vmrk").unlink()
    with pytest.warns(DataWarning, match=r"a.vmrk is not there"):
        assert listed(read_recording(path)) == []


def test_the_parts_of_a_fif_file(tmp_path):
    data = noise(3, 100_000)
    raw = mne.io.RawArray(data * 1e-6, mne.create_info(NAMES, 1000, "eeg"), verbose="error")
    first = tmp_path / "p01_raw.fif"
    second = tmp_path / "p01_raw-1.fif"
    raw.save(first, split_size="2MB", verbose="error")
    assert companions(first) == [second]
    np.testing.assert_allclose(read_recording(first).data, data, atol=1e-4)
    with pytest.raises(UserError, match=r"belongs to p01_raw.fif"):
        read_recording(shutil.copy(first, tmp_path / "p02_raw.fif"))
    second.unlink()
    with pytest.raises(UserError, match=r"goes on in p01_raw-1.fif, which is not there"):
        read_recording(first)


@pytest.mark.parametrize(
    ("setting", "content"),
    [
        (("MULTIPLEXED", "VECTORIZED"), DATA.astype("<f4").tobytes()),
        (("IEEE_FLOAT_32", "INT_16\nUseBigEndianOrder=YES"), DATA.T.astype(">i2").tobytes()),
        (("BINARY", "ASCII\nSkipLines=1"), "\n".join(csv_lines(DATA, NAMES, " ")).encode()),
        (("BINARY", "ASCII\nDecimalSymbol=,"), "\n".join(csv_lines(DATA, None, " ", ",")).encode()),
    ],
    ids=["by channel", "big-endian", "text", "decimal comma"],
)
def test_other_ways_to_store_brainvision_samples(tmp_path, setting, content):
    path = write.write_brainvision(tmp_path / "a.vhdr", DATA)
    path.write_text(path.read_text("utf-8").replace(*setting), "utf-8")
    path.with_suffix(".eeg").write_bytes(content)
    np.testing.assert_array_equal(open_recording(path).read(None, 9, 99).data, DATA[:, 9:99])


@pytest.mark.parametrize("name", ["a.bdf", "flat.set", "struct.set", "7.3.set", "a.mat", "b.mat"])
def test_a_span_of_a_long_file_takes_little_memory(tmp_path, name):
    data = np.tile(DATA, 5000)  # 15 MB as float32
    path = tmp_path / name
    if name == "a.bdf":
        write_edf(path, data, seconds=10_000)
    elif name.endswith(".mat"):
        save_hdf5_mat(path, {"rec": {"data": data if name == "a.mat" else data.T, "fs": 128}})
    else:
        write.write_eeglab(path, data, embedded=True, form=path.stem)
    open_recording(path, channels=NAMES)  # imports take memory too
    tracemalloc.start()
    part = open_recording(path, channels=NAMES).read(None, 10**6, 10**6 + 500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part.data, data[:, 10**6 :][:, :500])
    assert peak < 6e6


@pytest.mark.parametrize("label", ["T7/T3", "T3/T7", "EEG T3 (T7)", "t7-t3", "T3_T7-REF"])
def test_an_electrode_with_both_its_names(tmp_path, label):
    path = write_edf(tmp_path / "a.edf", DATA, ["Fp1", "Cz", label])
    assert read_recording(path).channels == NAMES


def test_numbered_caps(tmp_path):
    def opened(labels, **arguments):
        return open_recording(
            write_edf(tmp_path / "a.edf", noise(len(labels)), labels), **arguments
        )

    egi = [f"E{n}" for n in range(1, 129)]
    assert opened([*egi, "Audio"]).channels == egi
    assert opened(egi, channels=["Cz"] + ["-"] * 127, as_fallback=True).channels == ["Cz"]
    sockets = [f"{bank}{n}" for bank in "AC" for n in range(1, 12)]
    sockets += [f"F{n}" for n in range(1, 20)]
    with pytest.raises(UserError, match="which electrodes its 41 channels"):
        opened(sockets)
    kinds = {"A2": Kind.EYE, "A3": Kind.NOT_EEG, "absent": Kind.EYE}
    kept = opened([*sockets, "ECG"], keep_labels=True, kinds=kinds)
    assert (kept.channels, kept.auxiliary) == (sockets[:1] + sockets[3:], ["EOG A2"])


MISLABELLED = {
    "a.edf": lambda path, unit: write_edf(path, DATA, units=[unit] * 3),
    "a.vhdr": lambda path, unit: write.write_brainvision(path, DATA, unit=unit),
    "a.csv": lambda path, unit: write_lines(
        path, csv_lines(DATA, [f"{n} ({unit})" for n in NAMES])
    ),
}


@pytest.mark.parametrize("name", MISLABELLED)
@pytest.mark.parametrize(("unit", "size"), [("V", "large"), ("mV", "large"), ("nV", "small")])
def test_a_wrong_unit_is_doubted_and_can_be_overruled(tmp_path, name, unit, size):
    path = MISLABELLED[name](tmp_path / name, unit)
    with pytest.warns(DataWarning, match=f"its unit as {unit}.*too {size} for EEG.*in µV"):
        read_recording(path, 128)
    for arguments in ({"unit": "uV"}, {"unit": "uV", "as_fallback": True}, {"unit": "auto"}):
        with pytest.warns(DataWarning, match="overruled"):
            np.testing.assert_allclose(open_recording(path, 128, **arguments).read().data, DATA)


@pytest.mark.parametrize(
    ("name", "writer", "factor", "unit"),
    [("a.set", write.write_eeglab, 1e-6, "V"), ("a.fif", write.write_fif, 1e6, "uV")],
)
def test_formats_with_a_fixed_unit_can_be_wrong_too(tmp_path, name, writer, factor, unit):
    path = writer(tmp_path / name, DATA * factor)
    with pytest.warns(DataWarning, match="for EEG"):
        read_recording(path)
    with pytest.warns(DataWarning, match="overruled"):
        np.testing.assert_allclose(read_recording(path, unit=unit).data, DATA, atol=1e-4)


def test_one_channel_in_a_wrong_unit_is_noticed(tmp_path):
    path = write_edf(tmp_path / "a.edf", DATA, units=["uV", "V", "uV"])
    with pytest.warns(DataWarning, match="too large"):
        read_recording(path)
    with pytest.warns(DataWarning, match="overruled"):
        np.testing.assert_allclose(read_recording(path, unit="uV").data, DATA)


@pytest.mark.parametrize("name", MISLABELLED)
@pytest.mark.parametrize("unit", ["?V", "æV", "ï¿½V", "¦ÌV"])
def test_a_garbled_micro_sign(tmp_path, name, unit):
    with pytest.warns(DataWarning, match="garbled, and is taken as µV"):
        recording = read_recording(MISLABELLED[name](tmp_path / name, unit), 128)
    np.testing.assert_allclose(recording.data, DATA)


def test_a_unit_that_is_no_voltage_is_named_and_can_be_overruled(tmp_path):
    path = write_edf(tmp_path / "a.edf", DATA, units=["counts"] * 3)
    with pytest.raises(UserError, match=r"as 'counts', which is no voltage.*--unit"):
        read_recording(path)
    with pytest.warns(DataWarning, match="overruled"):
        np.testing.assert_allclose(read_recording(path, unit="uV").data, DATA)


def test_the_reported_faults(real_data):
    cases = json.loads((real_data / "faults/expected.json").read_text("utf-8"))
    readable = {name: case for name, case in cases.items() if "arguments" in case}
    assert len(readable) >= 10
    for name, case in readable.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            recording = read_recording(real_data / "faults" / name, **case["arguments"])
        assert caught or not case.get("must_warn"), name
        if "true_first_3_samples_uV" in case:
            with pytest.warns(DataWarning, match="overruled"):
                recording = read_recording(real_data / "faults" / name, unit="uV")
        first = next(case[key] for key in reversed(case) if key.endswith("first_3_samples_uV"))
        np.testing.assert_allclose(recording.data[:, :3], first, atol=0.02, err_msg=name)
        if "n_samples" in case:
            facts = recording.channels, recording.sfreq, recording.n_samples
            assert facts == (case["channels"], case["sfreq"], case["n_samples"]), name
            np.testing.assert_allclose(recording.data[:, -1], case["last_sample_uV"], atol=0.02)


def test_libraries_stay_quiet_until_the_last_reader_leaves(tmp_path):
    # Threads may leave in another order than they entered.
    first = parsing(tmp_path, "EDF")
    second = parsing(tmp_path, "FIF")
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        warnings.warn("muted", RuntimeWarning, stacklevel=1)
    with pytest.raises(RuntimeWarning):
        warnings.warn("heard", RuntimeWarning, stacklevel=1)
