import contextlib
import os
import pickle
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from eegemo.core.errors import UserError
from eegemo.io.binary.pickles import load_arrays
from tests.support.deap import python2_pickle

X = np.linspace(-1, 1, 60).reshape(3, 4, 5)
OLD = python2_pickle({"data": X})


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("pickles") / "s01.dat"

    def write_and_load(content):
        path.write_bytes(content)
        return load_arrays(path)

    return write_and_load


@pytest.mark.filterwarnings("ignore:.*(numpy.core|align)")
def test_the_generated_file_needs_latin1_as_a_python_2_one_does(load):
    with pytest.raises(UnicodeDecodeError):
        pickle.loads(OLD)
    np.testing.assert_array_equal(pickle.loads(OLD, encoding="latin1")["data"], X)
    np.testing.assert_array_equal(load(OLD)["data"], X)


@settings(max_examples=100)
@given(
    arrays.arrays(
        arrays.floating_dtypes(sizes=(16, 32, 64)) | arrays.integer_dtypes(),
        arrays.array_shapes(min_side=0, max_dims=3),
    ),
    st.integers(0, pickle.HIGHEST_PROTOCOL),
    st.sampled_from([np.asarray, np.asfortranarray, lambda x: np.moveaxis(x, 0, -1)]),
)
def test_numeric_arrays_survive_every_protocol(load, array, protocol, arrange):
    array = arrange(array)
    for loaded in (
        load(pickle.dumps(array, protocol)),
        load(pickle.dumps({"a": X, "b": array}, protocol))["b"],
        load(python2_pickle({"b": array}))["b"],
    ):
        native = array.astype(array.dtype.newbyteorder("="))
        np.testing.assert_array_equal(loaded, native, strict=True)


def test_named_code_is_refused_and_never_run(load, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(UserError, match=r"s01\.dat names '\w+\.mkdir'.*only pickles of numeric"):
        load(pickle.dumps({"data": X, "labels": MakesFolder()}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "value",
    [
        np.array([1, None]),
        np.array(["text"]),
        np.zeros(2, [("a", float)]),
        X * 1j,
        np.ma.array(X),
        {"data": {"nested": X}},
        {1: X},
        [X],
        list(range(5000)),
    ],
)
def test_anything_but_numeric_arrays_is_refused(load, value):
    with pytest.raises(UserError, match="only pickles of numeric NumPy arrays"):
        load(pickle.dumps(value))


@pytest.mark.parametrize(
    "content",
    [
        OLD.replace(b"J\x03\x00\x00\x00", b"J\xff\xff\xff\x00"),
        b"\x80\x02T" + struct.pack("<i", 2**30) + b"short.",
        b"\x80\x05\x96" + struct.pack("<Q", 2**30) + b"short.",
        b"\x80\x02Nr" + struct.pack("<I", 2**24) + b".",
        b"\x80\x02cnumpy\nndarray\nJ" + struct.pack("<i", 2**27) + b"\x85R.",
    ],
    ids=["shape", "string", "bytearray", "memo", "constructor"],
)
def test_a_tiny_file_cannot_claim_much_memory(load, content):
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match="damaged"):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_empty_truncated_and_foreign_files_are_refused(load):
    with pytest.raises(UserError, match="is empty"):
        load(b"")
    with pytest.raises(UserError, match="is a web page"):
        load(b"<html>")
    for content in (b"PK\x03\x04", *(OLD[:size] for size in range(1, len(OLD), 7))):
        with pytest.raises(UserError, match="truncated, damaged or not a pickle"):
            load(content)


@settings(max_examples=200)
@given(st.integers(0, 200), st.integers(0, 255))
def test_a_damaged_byte_gives_numbers_or_a_refusal(load, at, byte):
    with contextlib.suppress(UserError):
        loaded = load(OLD[:at] + bytes([byte]) + OLD[at + 1 :])
        values = loaded.values() if isinstance(loaded, dict) else [loaded]
        assert all(value.dtype.kind in "biuf" for value in values)
