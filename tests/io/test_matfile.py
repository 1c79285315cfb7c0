import contextlib
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from eegemo.core.errors import UserError
from eegemo.io.binary import matfile
from eegemo.io.binary.matfile import count_cells, load_field, load_mat
from tests.support.matlab import cells

either_packing = pytest.mark.parametrize("compressed", [False, True])
X = np.arange(12.0).reshape(3, 4)
SHAPE_OF_FIRST_VARIABLE = slice(160, 168)


MIXED = {
    "x": X,
    "s": {"rate": 128, "people": cells(X, "text", np.empty((0, 0)), {"z": X * 1j}), "last": "end"},
    "thin": sparse.csc_array(np.eye(3)),
}


def saved(folder, variables, compressed=False):
    savemat(folder / "数据 1.mat", variables, do_compression=compressed)
    return folder / "数据 1.mat"


@either_packing
def test_variables_come_back_by_name(tmp_path, compressed):
    path = saved(tmp_path, MIXED, compressed)
    values = load_mat(path, simplify_cells=True)
    assert list(values) == ["x", "s", "thin"]
    np.testing.assert_array_equal(values["x"], X)
    assert values["s"]["rate"] == 128
    assert list(load_mat(path, ["s"])) == ["s"]


def test_a_missing_variable_is_named_beside_those_present(tmp_path):
    with pytest.raises(UserError, match="no variable labels; it holds x, s, thin"):
        load_mat(saved(tmp_path, MIXED), ["x", "labels"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"<html>Please sign in</html>" * 20, "a web page"),
        (bytes(1000), "not a MATLAB file"),
        (b"MATLAB 5.0 MAT-file", "truncated"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(500), r"7\.3.*-v7"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cause):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(UserError, match=rf"a\.mat.*{cause}"):
        load_mat(tmp_path / "a.mat")


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(UserError, match="Cannot read"):
        load_mat(tmp_path / "a.mat")


@either_packing
def test_every_truncation_is_refused(tmp_path, compressed):
    path = saved(tmp_path, {"x": X}, compressed)
    whole = path.read_bytes()
    for size in range(129, len(whole)):
        path.write_bytes(whole[:size])
        with pytest.raises(UserError, match="truncated"):
            load_mat(path)


@either_packing
@pytest.mark.parametrize("value", [X, cells(X), {"a": X}, "text"])
def test_an_absurd_shape_is_refused(tmp_path, value, compressed):
    path = saved(tmp_path, {"x": value})
    content = bytearray(path.read_bytes())
    content[SHAPE_OF_FIRST_VARIABLE] = struct.pack("<2I", 50_000, 50_000)
    if compressed:
        packed = zlib.compress(content[128:])
        content[128:] = struct.pack("<2I", 15, len(packed)) + packed
    path.write_bytes(content)
    with pytest.raises(UserError, match="claims more data than it holds"):
        load_mat(path)


def test_the_limit_is_on_the_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(matfile, "MAX_BYTES", 50_000)
    path = saved(tmp_path, {"big": np.zeros(10_000), "x": X}, compressed=True)
    with pytest.raises(UserError, match="more than the limit"):
        load_mat(path)
    assert list(load_mat(path, ["x"])) == ["x"]


def test_two_variables_of_one_name_are_refused(tmp_path):
    path = saved(tmp_path, {"x": X})
    path.write_bytes(path.read_bytes() + path.read_bytes()[128:])
    with pytest.raises(UserError, match="two variables named x"):
        load_mat(path)


@either_packing
def test_parts_of_a_struct_are_read_in_any_order(tmp_path, compressed):
    people = np.random.default_rng(0).normal(size=(3, 300, 500))
    path = saved(tmp_path, {"x": X, "s": {"a": 1, "people": cells(*people), "z": X}}, compressed)
    assert count_cells(path, "s", "people") == 3
    for index in (2, 0, 1, 0):
        np.testing.assert_array_equal(load_field(path, "s", "people", index), people[index])
    np.testing.assert_array_equal(load_field(path, "s", "z"), X)
    with pytest.raises(UserError, match=r"no s\.absent"):
        load_field(path, "s", "absent")
    with pytest.raises(UserError, match="not one struct"):
        count_cells(path, "x", "people")


@settings(max_examples=200)
@given(st.integers(128, 1200), st.integers(0, 255), st.booleans())
def test_a_damaged_byte_gives_values_or_a_refusal(tmp_path_factory, at, byte, compressed):
    path = saved(tmp_path_factory.getbasetemp(), MIXED, compressed)
    content = bytearray(path.read_bytes())
    content[at % len(content)] = byte
    path.write_bytes(content)
    with contextlib.suppress(UserError):
        assert all(hasattr(value, "shape") for value in load_mat(path).values())
