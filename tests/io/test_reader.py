"""The binary formats, and the arguments that supply what a file does not state."""

import tracemalloc
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.formats import READERS, companions
from eegemo.io.reader import open_recording, read_recording
from eegemo.io.recording import Recording
from tests.support import recordings as write
from tests.support.matlab import save_hdf5_mat
from tests.support.recordings import NAMES, listed, noise, write_edf

pytestmark = pytest.mark.filterwarnings("error")

DATA = noise()


def write_mat(path, data, save=savemat):
    save(path, {"x": data.T, "Fs": 128, "channels": np.array(NAMES, dtype=object)})
    return path


WRITERS = {
    "a.edf": write_edf,
    "数据 (1).BDF": write_edf,
    "a.vhdr": write.write_brainvision,
    "a.set": write.write_eeglab,
    "whole.set": lambda path, data: write.write_eeglab(path, data, embedded=True),
    "a.fif": write.write_fif,
    "a.fif.gz": write.write_fif,
    "a.mat": write_mat,
    "a.npz": lambda path, data: np.savez(path, x=data.T, fs=128, ch_names=NAMES) or path,
    "packed.set": lambda path, data: write.write_eeglab(path, data, embedded=True, form="struct"),
    "new.set": lambda path, data: write.write_eeglab(path, data, form="7.3"),
    "new_whole.set": lambda path, data: write.write_eeglab(path, data, embedded=True, form="7.3"),
    "new.mat": lambda path, data: write_mat(path, data, save_hdf5_mat),
}


def test_threads_read_alike_and_restore_the_warning_filters(tmp_path):
    paths = [writer(tmp_path / name, DATA) for name, writer in WRITERS.items()]
    cut = tmp_path / "cut.fif"
    cut.write_bytes((tmp_path / "a.fif").read_bytes()[:500])

    def outcome(path):
        try:
            return read_recording(path).data.tolist()
        except UserError as error:
            return str(error)

    alone = list(map(outcome, [*paths, cut]))
    assert "truncated" in alone[-1]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, [*paths, cut] * 4)) == alone * 4
    assert warnings.filters == filters


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_microvolts_whole_and_in_spans(tmp_path, name):
    recording = open_recording(WRITERS[name](tmp_path / name, DATA))
    assert (recording.channels, recording.sfreq, recording.n_samples) == (NAMES, 128, 256)
    assert recording.read().data.dtype == np.float64
    np.testing.assert_allclose(recording.read().data, DATA, atol=1e-9)
    span = recording.read(["T7", "Fp1"], 100, 900)
    np.testing.assert_allclose(span.data, DATA[[2, 0], 100:], atol=1e-9)
    assert recording.read(start=300).data.shape == (3, 0)


@pytest.mark.parametrize(
    "content", [b"", b"Dear reader,\nhello\n" * 30, np.random.default_rng(0).bytes(3000)]
)
@pytest.mark.parametrize("ending", [*READERS, ".pkl", ".eeg"])
def test_empty_and_wrong_type_files_are_refused_by_name(tmp_path, ending, content):
    path = tmp_path / f"wrong{ending}"
    path.write_bytes(content)
    with pytest.raises(UserError, match=path.name):
        read_recording(path, 128)


def test_missing_files_are_named(tmp_path):
    with pytest.raises(UserError, match="does not exist"):
        read_recording(tmp_path / "a.edf")
    for name in ("a.vhdr", "a.set"):
        *_, samples = companions(WRITERS[name](tmp_path / name, DATA))
        samples.unlink()
        with pytest.raises(UserError, match=f"{samples.name}, which is not there"):
            read_recording(tmp_path / name)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("uV", 1), ("µV", 1), ("UV", 1), ("uV\0", 1), ("\x83\xcaV", 1), ("mV", 1e3), ("V", 1e6)],
)
def test_edf_units_in_any_spelling(tmp_path, unit, scale):
    path = write_edf(tmp_path / "a.edf", DATA, units=[unit] * 3, gain=1 / scale)
    np.testing.assert_allclose(read_recording(path).data, DATA, atol=1e-6)


@pytest.mark.parametrize(("unit", "scale"), [("", 1), ("μV", 1), ("uv", 1), ("mV", 1e3)])
def test_brainvision_units_in_any_spelling(tmp_path, unit, scale):
    path = write.write_brainvision(tmp_path / "a.vhdr", DATA, unit=unit, gain=1 / scale)
    np.testing.assert_allclose(read_recording(path).data, DATA, atol=1e-6)


def test_other_signals_neither_enter_the_eeg_nor_set_its_rate(tmp_path):
    signals = [DATA[0], noise(1, 1024)[0], DATA[1], DATA[2], DATA[2]]
    labels = ["EEG FP1-REF", "ECG", "EOG left", "T3.", "COUNTER"]
    recording = open_recording(write_edf(tmp_path / "a.edf", signals, labels))
    assert (recording.channels, recording.sfreq) == (["Fp1", "T7"], 128)
    assert recording.left_out == ["ECG", "COUNTER"]
    span = recording.read(["T7"], 10, 20)
    np.testing.assert_allclose(span.data, DATA[2:, 10:20], atol=1e-9)
    np.testing.assert_allclose(span.auxiliary["EOG left"], DATA[1, 10:20], atol=1e-9)


def test_fif_channel_types_count(tmp_path):
    path = write.write_fif(tmp_path / "a.fif", DATA, types=["eog", "eeg", "misc"])
    recording = open_recording(path)
    assert (recording.channels, recording.auxiliary) == (["Cz"], ["EOG Fp1"])


def test_a_bipolar_montage_is_refused_and_cannot_pose_as_electrodes(tmp_path):
    path = write_edf(tmp_path / "a.edf", DATA, ["FP1-F7", "F7-T7", "T7-P7"])
    with pytest.raises(UserError, match="bipolar"):
        read_recording(path)
    with pytest.raises(UserError, match="channel 1 is FP1-F7"):
        read_recording(path, channels=NAMES)


def test_edf_record_counts(tmp_path):
    assert open_recording(write_edf(tmp_path / "a.edf", DATA, n_records=-1)).n_samples == 256
    with pytest.warns(DataWarning, match=r"holds 2 s of the 1e\+08 s"):
        open_recording(write_edf(tmp_path / "a.edf", DATA, n_records=99_999_999))


@given(st.lists(st.tuples(st.integers(0, 1023), st.sampled_from(b"09-. x\0\xff")), max_size=12))
def test_a_damaged_edf_header_is_read_or_refused(tmp_path_factory, changes):
    path = write_edf(tmp_path_factory.mktemp("edf") / "a.edf", DATA)
    content = bytearray(path.read_bytes())
    for place, byte in changes:
        content[place] = byte
    path.write_bytes(content)
    warnings.simplefilter("ignore", DataWarning)
    try:
        recording = open_recording(path)
        assert recording.read().data.shape == (len(recording.channels), recording.n_samples)
    except UserError as error:
        assert "a.edf" in str(error)


def test_headers_that_claim_too_much(tmp_path):
    path = write.write_brainvision(tmp_path / "a.vhdr", DATA, extra="DataPoints=9000\n")
    with pytest.warns(DataWarning, match="holds 2 s of the 70.3125 s"):
        open_recording(path)
    with pytest.warns(DataWarning, match="holds 2 s of the 8 s"):
        open_recording(write.write_eeglab(tmp_path / "a.set", DATA, trials=4))
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (64, 10**12)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(UserError, match="limit is 8,589,934,592 values"):
        open_recording(tmp_path / "a.npy", 128)


@pytest.mark.parametrize(
    "array", [DATA, DATA.T, DATA.T.copy(), np.asfortranarray(DATA), DATA[None].astype(">i2")]
)
def test_arrays_in_any_orientation(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    recording = open_recording(tmp_path / "a.npy", 128, ["fp1", "CZ", "T3"], "uV")
    assert recording.channels == NAMES
    np.testing.assert_array_equal(recording.read(["T7"], 5, 50).data, DATA[2:, 5:50])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((2, 3, 99)), "shaped"),
        (np.zeros((3, 0)), "shaped"),
        (np.zeros((3, 99), complex), "real numbers"),
        (np.array([print, 1], dtype=object), "type object"),
        (np.zeros((2049, 2050), np.int8), "limit is 2,048"),
    ],
)
def test_arrays_that_are_no_recording(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(UserError, match=cause):
        read_recording(tmp_path / "a.npy", 128, NAMES)


def test_a_mat_file_with_several_arrays_is_not_guessed_at(tmp_path):
    savemat(tmp_path / "a.mat", {"left": DATA, "right": DATA})
    with pytest.raises(
        UserError, match=r"several arrays \(left: 3 × 256, right: 3 × 256\).*--variable"
    ):
        read_recording(tmp_path / "a.mat", 128, NAMES)
    savemat(
        tmp_path / "a.mat", {"rec": {"data": DATA / 512, "other": DATA, "srate": 200, "unit": "mV"}}
    )
    recording = read_recording(tmp_path / "a.mat", channels=NAMES)
    assert recording.sfreq == 200
    np.testing.assert_array_equal(recording.data, DATA / 512 * 1e3)


def test_a_long_array_stays_on_disk(tmp_path):
    path = tmp_path / "a.npy"
    np.lib.format.open_memmap(path, "w+", np.int8, (3, 2**28))  # sparse, so it takes no space
    tracemalloc.start()
    recording = open_recording(path, 128, NAMES)
    assert recording.read(start=2**27, stop=2**27 + 100).n_samples == 100
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    with pytest.raises(UserError, match="values in memory"):
        recording.read()


@pytest.fixture
def bare(tmp_path):
    np.save(tmp_path / "a.npy", DATA)
    return tmp_path / "a.npy"


def test_what_a_file_lacks_is_asked_for_in_every_spelling(bare):
    with pytest.raises(UserError, match=r"3 names.*--channels.*dataset.channel_names.*--sfreq"):
        read_recording(bare)
    with pytest.raises(UserError, match=r"sfreq=.*--sfreq.*dataset.sfreq"):
        read_recording(bare, channels=NAMES)
    assert "taken as µV" in open_recording(bare, 128, NAMES).notes[-1]


def test_given_names_can_skip_a_column_and_be_ones_own(bare):
    recording = open_recording(bare, 128, ["temporal left", "-", "t3"])
    assert (recording.channels, recording.left_out) == (["temporal left", "T7"], ["column 2"])
    np.testing.assert_array_equal(recording.read().data, DATA[[0, 2]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((128, ["Fp1", "Cz"]), "2 names were given"),
        ((128, ["T3", "T7", "Cz"]), "repeat T7"),
        ((128, ["-", "-", "ECG"]), "leave no EEG"),
        ((0, NAMES), "sampling rate must be"),
        ((float("nan"), NAMES), "sampling rate must be"),
        (("fast", NAMES), "sampling rate must be"),
        ((128, NAMES, "ohm"), "unit must be"),
    ],
)
def test_faulty_arguments(bare, arguments, cause):
    with pytest.raises(UserError, match=cause):
        read_recording(bare, *arguments)


@pytest.mark.parametrize(
    "argument", [{"sfreq": 256}, {"unit": "mV"}, {"channels": ["Cz", "Fp1", "T7"]}]
)
def test_arguments_cannot_contradict_a_file(tmp_path, argument):
    path = write_edf(tmp_path / "a.edf", DATA)
    with pytest.raises(UserError, match="given"):
        read_recording(path, **argument)
    for recording in (
        open_recording(path, **argument, as_fallback=True),
        open_recording(path, 128, ["FP1", "cz", "T3"], "µV"),
    ):
        assert (recording.channels, recording.sfreq) == (NAMES, 128)
        np.testing.assert_allclose(recording.read().data, DATA, atol=1e-9)


def test_volts_taken_as_microvolts_are_doubted(tmp_path):
    np.save(tmp_path / "a.npy", DATA * 1e-6)
    with pytest.warns(DataWarning, match="too small"):
        open_recording(tmp_path / "a.npy", 128, NAMES)


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": savemat,
    "new.mat": save_hdf5_mat,
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_variable_chooses_among_several_arrays(tmp_path, name, cli):
    SAVERS[name](tmp_path / name, {"data": -DATA, "raw": DATA.T, "contact": DATA.T * 0 + 1})
    np.testing.assert_array_equal(read_recording(name, 128, NAMES, variable="raw").data, DATA)
    np.testing.assert_array_equal(read_recording(name, 128, NAMES).data, -DATA)
    with pytest.raises(UserError, match=r"no array of numbers named row\. Did you mean raw"):
        read_recording(name, 128, NAMES, variable="row")
    shown = cli("info", name, "--sfreq", 128, "--channels", "Fp1,Cz,T7", "--variable", "raw")
    assert "The variable raw is taken" in shown.ok().out


def test_a_variable_is_refused_where_there_are_none(tmp_path):
    path = write_edf(tmp_path / "a.edf", DATA)
    with pytest.raises(UserError, match="has no named arrays"):
        read_recording(path, variable="raw")
    assert open_recording(path, variable="raw", as_fallback=True).channels == NAMES


class Unpicklable:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_an_archive_is_read_without_its_pickles(tmp_path):
    path = tmp_path / "a.npz"
    objects = np.array([Unpicklable()] * 3)
    np.savez(path, raw=DATA, channels=objects, text=DATA.astype(str))
    for variable in (None, "text"):
        np.testing.assert_array_equal(read_recording(path, 128, NAMES, None, variable).data, DATA)
    with pytest.raises(UserError, match="channels holds Python objects"):
        read_recording(path, 128, NAMES, variable="channels")


@pytest.mark.parametrize(("n_samples", "cause"), [(10**8, "4 GiB"), (10**6, "truncated")])
def test_an_archive_that_claims_too_much_takes_no_memory(tmp_path, n_samples, cause):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (64, n_samples)}
        np.lib.format.write_array_header_1_0(file, header)
    tracemalloc.start()
    with pytest.raises(UserError, match=cause):
        open_recording(tmp_path / "a.npz", 128)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize("form", ["flat", "struct", "7.3"])
def test_eeglab_channel_types_count(tmp_path, form):
    kinds = {"Fp1": "EEG", "FT9": "EOG", "FT10": "ECG", "Cz": "", "F9": "emg", "M1": "EEG"}
    places = np.array(list(kinds.items()), [("labels", object), ("type", object)])
    path = write.write_eeglab(tmp_path / "a.set", noise(6), form=form, chanlocs=places)
    file = open_recording(path)
    assert (file.channels, file.left_out) == (["Fp1", "Cz"], ["FT10"])
    auxiliary = file.read().auxiliary
    assert list(auxiliary) == ["EOG FT9", "EMG F9", "M1"]
    np.testing.assert_array_equal(list(auxiliary.values()), noise(6)[[1, 4, 5]])


@pytest.mark.parametrize("date", [None, 1e9])
def test_a_raw_object_is_read_as_its_file_is(tmp_path, date):
    types = {"FP1": "eeg", "T3": "eeg", "Fp2": "eog", "Oz": "misc", "STI 014": "stim"}
    volts = noise(5, 1280) * 1e-6
    volts[4] = 0
    volts[4, 640:646] = 7
    raw = mne.io.RawArray(volts, mne.create_info([*types], 128, [*types.values()]), 500, verbose=0)
    raw.set_meas_date(date).set_annotations(mne.Annotations([3, 6], [1, 0.5], ["joy", "BAD_blink"]))
    raw = mne.concatenate_raws([raw.copy().crop(2), raw], verbose="error")
    raw.info["bads"] = ["T3"]
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    before = raw.get_data()
    with pytest.warns(DataWarning) as caught:
        recordings = Recording.from_mne(raw), read_recording(tmp_path / "a_raw.fif")
    assert sum("Marked as bad, but read as it is: T3" in str(w.message) for w in caught) == 2
    for recording in recordings:
        assert (recording.channels, recording.breaks) == (["Fp1", "T7"], (1024,))
        np.testing.assert_allclose(recording.data, before[:2] * 1e6)
        np.testing.assert_allclose(recording.auxiliary["EOG Fp2"], before[2] * 1e6)
        onsets, _, labels = zip(*listed(recording), strict=True)
        assert labels == ("joy", "7", "BAD_blink") * 2
        np.testing.assert_allclose(onsets, [1, 3, 4, 11, 13, 14], atol=1e-4)
    np.testing.assert_array_equal(raw.get_data(), before)


def test_a_raw_object_in_microvolts_and_other_objects(tmp_path):
    raw = mne.io.RawArray(DATA, mne.create_info(NAMES, 128, "eeg"), verbose="error")
    with pytest.warns(DataWarning, match="too large for EEG.*unit="):
        Recording.from_mne(raw)
    with pytest.warns(DataWarning, match="overruled"):
        np.testing.assert_array_equal(Recording.from_mne(raw, unit="uV").data, DATA)
    with pytest.raises(UserError, match=r"not EpochsArray.*Trials\.from_epochs"):
        Recording.from_mne(mne.EpochsArray(DATA[None], raw.info, verbose="error"))
