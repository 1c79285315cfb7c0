"""Electrodes lie where they did in earlier releases, whichever MNE is installed."""

import hashlib
import json

import mne
import numpy as np
import pytest

from eegemo.electrodes import caps
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.names import canonical_name
from eegemo.electrodes.ten_five import ten_five_positions

DENSE_CAPS = ["GSN-HydroCel-128", "GSN-HydroCel-256", "biosemi128", "biosemi160", "biosemi256"]
# `digest_of_directions` gave this with eegemo 0.3.0 and MNE 1.13.2.
RELEASED_DIGEST = "44786cfd04d3c45f"


def mne_positions(montage):
    return mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]


def digest_of_directions():
    """Hash the direction of every site and socket, to nine decimals."""
    tables = [caps._sites(), caps._fine_sites()]
    tables += [directions_of(list(mne_positions(cap))) for cap in DENSE_CAPS]
    rows = []
    for table in tables:
        for label in sorted(table):
            rows.append([label, *(round(1e9 * value) for value in table[label])])
    return hashlib.sha256(json.dumps(rows).encode()).hexdigest()[:16]


@pytest.fixture
def mne_without_the_table(monkeypatch):
    """Hide the 10-05 table, which MNE 1.11 and earlier lack."""
    read_table = caps._mne_table
    monkeypatch.setattr(caps, "_mne_table", lambda name: {} if "1005" in name else read_table(name))
    caps._fine_sites.cache_clear()
    yield
    caps._fine_sites.cache_clear()


def test_no_electrode_has_moved_since_the_release(mne_without_the_table):
    assert digest_of_directions() == RELEASED_DIGEST


def test_the_construction_gives_the_table_of_a_recent_mne():
    if "spherical_1005" not in mne.channels.get_builtin_montages():
        pytest.skip("this MNE has no spherical 10-05 table")
    table = mne_positions("spherical_1005")
    constructed = ten_five_positions()
    assert set(constructed) == set(filter(canonical_name, table))
    for site, position in constructed.items():
        expected = table[site] / np.linalg.norm(table[site])
        assert position / np.linalg.norm(position) == pytest.approx(expected, abs=1e-12), site
