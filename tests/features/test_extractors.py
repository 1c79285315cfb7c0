"""What every feature owes its callers, and the matrices."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.signal import butter, sosfiltfilt
from sklearn.covariance import oas, shrunk_covariance

import eegemo
from eegemo import features
from eegemo.core.errors import UserError
from eegemo.features import gpu
from eegemo.features.base import Feature, band_edges
from eegemo.features.signals import Peripheral
from eegemo.features.transfer import TE_BANDS
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.filters import keep_band
from tests.support.segments import feature, noise, segment, tone

CONF = Path(__file__).parents[2] / "conf" / "feature"
NAMES = Feature.names()


def conf_values(name):
    values = yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))
    parent = values.pop("defaults", [None])[0]
    return (conf_values(parent) if parent else {}) | values


@pytest.mark.parametrize("name", NAMES)
def test_the_yaml_holds_the_defaults_and_settings_survive_json(name):
    built = Feature.from_dict(conf_values(name))
    assert built == feature(name)
    for settings in (built, built.resolve(has_baseline=True)):
        assert Feature.from_dict(json.loads(json.dumps(settings.to_dict()))) == settings


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("given", "published")])
@pytest.mark.parametrize(("sfreq", "seconds"), [(128, 1), (255.9, 0.5)])
@pytest.mark.parametrize("dead", [(), (1, 2), (0, 1, 2, 3)])
def test_values_are_moderate_and_shaped_as_promised(name, sfreq, seconds, dead):
    signal = noise(4, 600)
    signal[list(dead)] = 0
    auxiliary = dict(zip(Peripheral.auxiliary, noise(8, 600), strict=True))
    cut = segment(signal, sfreq, seconds, dead=dead, auxiliary=auxiliary)
    extractor = feature(name).resolve(has_baseline=False)
    block = extractor.block(cut.channels, sfreq, cut.length)
    values = extractor.finish(extractor.compute(cut))
    assert values.shape == (cut.n_windows, *block.shape)
    assert np.abs(values).max() < 100
    assert not values[:, ~block.occupied()].any()
    if block.symmetric:
        np.testing.assert_array_equal(values, values.mT)


@pytest.mark.parametrize("name", ["pcc", "plv", "mi", "te", "covariance"])
def test_dead_channels_are_connected_to_nothing(name):
    signal = noise(4, 512)
    signal[2] = signal[1]  # what a filter leaves in two dead channels may well be alike
    values = feature(name, bands="alpha").compute(segment(signal, dead=(1, 2)))
    assert not (values * (1 - np.eye(4)))[..., 1:3, :].any()
    assert values[..., 0, 3].all()


@pytest.mark.parametrize(
    ("name", "function"),
    [("pcc", features.pcc), ("plv", features.plv), ("mi", features.mutual_information)],
)
def test_a_band_is_filtered_whole_and_then_cut(name, function):
    signal = noise(3, 1200)
    values = feature(name, bands=["alpha", [20, 25]]).compute(segment(signal, 200, 3))
    for plane, edges in enumerate([(8, 12), (20, 25)]):
        band = sosfiltfilt(butter(3, edges, "bandpass", fs=200, output="sos"), signal)
        np.testing.assert_allclose(values[1, plane], function(band[:, 600:]), atol=1e-5)
    whole = feature(name).compute(segment(signal, 200, 3))
    np.testing.assert_allclose(whole[1, 0], function(signal[:, 600:]), atol=1e-5)


@pytest.mark.parametrize("name", ["pcc", "plv"])
def test_a_device_is_used_when_there_is_one(name, monkeypatch):
    cut = segment(noise(3, 512), dead=[2])
    used = []
    run_on = gpu.run_on
    monkeypatch.setattr(gpu, "device", lambda: None)
    expected = feature(name).compute(cut)
    monkeypatch.setattr(gpu, "device", lambda: "cpu")
    monkeypatch.setattr(gpu, "run_on", lambda *given: used.append(given[0]) or run_on(*given))
    np.testing.assert_allclose(feature(name).compute(cut), expected, atol=1e-5)
    assert used == ["cpu"]


@pytest.mark.parametrize(
    ("bands", "planes"),
    [
        (None, ("broadband",)),
        ("alpha", ("alpha",)),
        ([8, 12.5], ("8–12.5 Hz",)),
        (["delta", [0, 64]], ("delta", "0–64 Hz")),
    ],
)
def test_ways_to_give_bands(bands, planes):
    assert feature("plv", bands=bands).block(("C3", "C4"), 128, 128).planes == planes


@pytest.mark.parametrize(
    ("bands", "cause"),
    [
        ("alfa", "Did you mean alpha"),
        ([], "empty"),
        ([12, 8], "low < high"),
        ([4, 8, 12], "neither"),
        ({"alpha": [8, 12]}, "neither"),
        (["beta", "beta"], "twice"),
        ([[30, 70]], "above 64 Hz"),
    ],
)
@pytest.mark.parametrize("name", ["plv", "de", "psd", "te"])
def test_bad_bands_are_refused(name, bands, cause):
    with pytest.raises(UserError, match=rf"feature\.bands.*{cause}"):
        feature(name, bands=bands).block(("C3", "C4"), 128, 128)


@pytest.mark.parametrize(
    ("name", "keys", "channels", "length", "cause"),
    [
        ("plv", {}, ("Cz",), 128, "two or more"),
        ("te", {"lag": 128}, ("C3", "C4"), 128, "window.seconds"),
        ("te", {"bands": [7.5, 12]}, ("C3", "C4"), 128, "whole numbers"),
        ("te_hog", {"block_cells": 3}, ("C3", "C4"), 128, "too small"),
        ("psd", {}, ("Cz",), 16, "window.seconds"),
        ("de", {"layout": "grid"}, ("Cz", "TP9"), 128, "no cell for TP9"),
        ("dasm", {}, ("Cz", "F3"), 128, "mirrored"),
    ],
)
def test_what_cannot_be_computed_is_refused_beforehand(name, keys, channels, length, cause):
    with pytest.raises(UserError, match=cause):
        feature(name, **keys).block(channels, 128, length)


@pytest.mark.parametrize("sfreq", [100, 128, 200, 255.9, 500])
def test_transfer_entropy_takes_the_same_band_at_any_rate(sfreq):
    tones = np.array([tone(frequency, sfreq, 8) for frequency in (6, 10, 20, 38)])
    te = feature("te", bands=["theta", "alpha", "beta", "gamma"])
    bands = np.array(
        [
            te.isolate(tones, sfreq, *edges)
            for edges in band_edges(te.bands, sfreq, TE_BANDS).values()
        ]
    )
    assert bands.shape == (4, *tones.shape)
    kept = np.mean(bands * tones, axis=-1) / tones.var(axis=-1)  # also fails on any delay
    assert kept.diagonal().min() > 0.75
    assert np.abs(kept[~np.eye(4, dtype=bool)]).max() < 0.2


def test_transfer_entropy_finds_the_direction_in_the_beta_band():
    # Rhythms over faint noise: white noise alone is just what the denoiser removes.
    driver, independent = band_pass(noise(2, 7680), 128, 13, 30, 4) + noise(2, 7680, seed=1) / 10
    cut = segment([driver, np.roll(driver, 1) + 0.3 * independent], seconds=60)
    plain, denoised = (feature("te", denoise=on).compute(cut)[0, 0] for on in (False, True))
    assert denoised[0, 1] > 1.5 * denoised[1, 0]
    assert not np.array_equal(plain, denoised)
    broadband = feature("te", bands=None, bins=5, lag=2).compute(cut)[0, 0]
    np.testing.assert_array_equal(broadband, features.transfer_entropy(cut.signal, 5, 2))


def test_hog_matches_a_plain_version():
    cut = segment(noise(10, 640), seconds=5)
    matrix = feature("te").compute(cut)[0, 0]
    image = np.sqrt(matrix / matrix.max()).repeat(8, axis=0).repeat(8, axis=1)
    down, across = np.zeros((2, 80, 80))
    down[1:-1], across[:, 1:-1] = image[2:] - image[:-2], image[:, 2:] - image[:, :-2]
    orientation = (np.degrees(np.arctan2(down, across)) % 180 // 20).astype(int)
    cells = np.zeros((10, 10, 9))
    np.add.at(cells, (*(np.indices((80, 80)) // 8), orientation), np.hypot(down, across))
    blocks = np.array([cells[i : i + 2, j : j + 2].ravel() for i in range(9) for j in range(9)])
    blocks = np.minimum(blocks / np.linalg.norm(blocks, axis=1, keepdims=True), 0.2)
    blocks /= np.linalg.norm(blocks, axis=1, keepdims=True)
    np.testing.assert_allclose(feature("te_hog").compute(cut)[0, 0], blocks, atol=1e-4)


def test_covariance_matches_scikit_learn():
    cut = segment(np.cumsum(noise(6, 256), axis=0) + 3)
    automatic = feature("covariance", bands=None).compute(cut)[:, 0]
    fixed = feature("covariance", bands=None, shrinkage=0.3).compute(cut)[:, 0]
    for index, window in enumerate(cut.windows()):
        np.testing.assert_allclose(automatic[index], oas(window.T)[0])
        np.testing.assert_allclose(fixed[index], shrunk_covariance(np.cov(window, bias=True), 0.3))


@pytest.mark.parametrize("shrinkage", ["auto", 0])
@pytest.mark.parametrize("dead", [0, 5, 64])
@pytest.mark.parametrize("seconds", [0.125, 4])
def test_covariance_is_positive_definite_in_float32(shrinkage, dead, seconds):
    signal = noise(64, 512) + 1e4 * noise(64, 1) * tone(10)
    names = [f"E{number}" for number in range(64)]
    cut = segment(signal - signal.mean(axis=0), 128, seconds, names, dead=range(dead))
    values = feature("covariance", shrinkage=shrinkage).compute(cut).astype(np.float32)
    assert np.linalg.eigvalsh(values).min() > 0


def test_raw_is_the_signal():
    signal = noise(3, 256)
    values = feature("raw").compute(segment(signal))
    np.testing.assert_allclose(values[1, 0], signal[:, 128:], rtol=1e-6)


def test_peripheral_statistics_of_a_ramp_a_constant_and_a_gap():
    auxiliary = dict.fromkeys(Peripheral.auxiliary, np.full(128, 1e6))
    auxiliary |= {"hEOG": 3 * np.arange(128) / 128, "vEOG": np.full(128, np.nan)}
    values = np.sinh(feature("peripheral").compute(segment(noise(1, 128), auxiliary=auxiliary)))
    ramp = [1.5 * 127 / 128, 3 / 128 * np.sqrt((128**2 - 1) / 12), 3, 3 / 128, 0]
    expected = [ramp, [0] * 5, [1e6, 0, 0, 0, 0]]
    np.testing.assert_allclose(values[0, :, :3, 0].T, expected, atol=1e-9)


def beta_gain(clean, snr, band_limited, **keys):
    """Decibels by which denoising brings the beta band of a noisy signal nearer the clean one's."""
    noisy = clean + noise(*clean.shape) / 10 * clean.std() / 10 ** (snr / 20)
    if band_limited:  # as DEAP's files are
        clean, noisy = (keep_band(signal, 128, 4, 45) for signal in (clean, noisy))
    truth, plain = (feature("te", denoise=False).isolate(x, 128, 13, 30) for x in (clean, noisy))
    denoised = feature("te", **keys).isolate(noisy, 128, 13, 30)
    return 10 * np.log10(np.var(plain - truth) / np.var(denoised - truth))


@pytest.mark.parametrize(("band_limited", "gain"), [(False, 2.3), (True, 1.3)])
def test_the_denoiser_cleans_the_band_that_transfer_entropy_gets(band_limited, gain):
    bursts = (tone(20, seconds=60) * (tone(0.5, seconds=60) > 7))[None]
    assert beta_gain(bursts, 5, band_limited) > gain
    assert beta_gain(bursts, 5, band_limited, denoise_first=False) < 0.1


@pytest.mark.parametrize(
    ("stored", "earlier"),
    [("te", "denoise_first"), ("te_hog", "denoise_first"), ("plv", "fast"), ("pcc", "fast")],
)
def test_a_stored_feature_keeps_its_earlier_behaviour_also_in_a_fusion(stored, earlier):
    alone = Feature.from_stored({"name": stored})
    (part,) = Feature.from_stored({"name": "fusion", "of": [{"name": stored}]}).parts()
    assert alone == part == feature(stored, **{earlier: False}) != feature(stored)


@pytest.mark.parametrize("name", ["pcc", "plv"])
def test_the_key_fast_is_accepted_and_changes_nothing(name):
    cut = segment(noise(7, 9 * 128), seconds=1, dead=[2])
    fast, plain = (feature(name, fast=on).compute(cut) for on in (True, False))
    np.testing.assert_array_equal(fast, plain)
    assert not fast[:, 0, 2].any()


@pytest.fixture
def two_gpus(monkeypatch):
    """Pretends that there are two, and lists the devices that get work."""
    import torch

    used, run_on = [], gpu.run_on
    monkeypatch.setattr(gpu, "has_driver", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Tesla T4")
    monkeypatch.setattr(torch.cuda, "get_arch_list", list)
    monkeypatch.setattr(gpu, "run_on", lambda on, *rest: used.append(on) or run_on("cpu", *rest))
    return used


@pytest.mark.parametrize("name", ["pcc", "plv"])
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("model=cnn trainer.accelerator=cpu", set()),
        ("model=cnn", {"cuda:0"}),
        ("model=knn", set()),
        ("model=knn trainer.accelerator=gpu", {"cuda:0"}),
        ("model=knn trainer.devices=[1]", {"cuda:1"}),
    ],
)
def test_features_take_a_gpu_beside_a_network_or_when_asked(
    two_gpus, tmp_path, name, words, expected
):
    small = ("dataset.n_subjects=1", "dataset.n_trials=2", f"cache={tmp_path}")
    bands = "feature.bands=[alpha,beta]"
    eegemo.configure(*small, f"feature={name}", bands, *words.split()).windows()
    assert set(two_gpus) == expected


def test_no_gpu_is_taken_unasked_and_an_absent_one_is_refused(two_gpus):
    cut = segment(noise(3, 256))
    feature("plv").compute(cut)
    assert not two_gpus
    with (
        gpu.computing_on("gpu", (2,)),
        pytest.raises(UserError, match="GPU 2, but there are only 2"),
    ):
        feature("plv").compute(cut)
