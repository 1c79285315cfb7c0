import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo.electrodes.channels import GRID_CELLS
from eegemo.electrodes.names import Kind, canonical_name, understand_labels


@given(
    st.sampled_from(sorted(GRID_CELLS)),
    st.sampled_from(["", "EEG ", "eeg_", "EEG.", "POL ", " "]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["", ".", "..", "-REF", "-Ref", "-LE", "-A1", "-M2", "-AVG", " "]),
)
def test_every_spelling_gives_the_standard_name(site, prefix, case, suffix):
    assert canonical_name(prefix + case(site) + suffix) == site


def test_old_names_are_renamed_and_t1_is_not():
    names = ["T3", "T4", "t5", "EEG T6-REF", "T1", "T10.", "fcc3h"]
    assert list(map(canonical_name, names)) == ["T7", "T8", "P7", "P8", "T1", "T10", "FCC3h"]


@pytest.mark.parametrize(
    "name", ["", "A1", "M2", "EEG A2-A1", "FP1-F7", "EEG001", "ECG", "CQ.AF3", "Alpha_TP9", "C11"]
)
def test_other_labels_are_no_electrodes(name):
    assert canonical_name(name) is None


@given(st.lists(st.text(max_size=12), max_size=6))
def test_any_labels_are_understood_and_standard_names_are_stable(labels):
    channels = understand_labels(labels)
    assert len(channels) == len(labels)
    assert all(canonical_name(c.name) == c.name for c in channels if c.kind is Kind.ELECTRODE)


def test_a_reference_is_dropped_only_when_it_is_shared():
    shared = understand_labels(["EEG Fp1-CPz", "EEG T3-CPz", "ECG"])
    assert shared == [("Fp1", Kind.ELECTRODE), ("T7", Kind.ELECTRODE), ("ECG", Kind.NOT_EEG)]
    for labels in (["FP1-F7", "F7-T7"], ["EEG Fpz-Cz"], ["EEG Fpz-Cz", "EEG Pz-Oz"]):
        assert {channel.kind for channel in understand_labels(labels)} == {Kind.BIPOLAR}


def test_lettered_sockets_are_not_electrodes():
    labels = [f"{bank}{n}" for bank in "ABC" for n in range(1, 33)]
    assert {channel.kind for channel in understand_labels(labels)} == {Kind.PLACEHOLDER}


def test_eye_channels_have_eog_in_their_name():
    channels = understand_labels(["hEOG", "veog", "VEO", "EEG LOC-REF"])
    assert all(channel.kind is Kind.EYE and "EOG" in channel.name for channel in channels)
