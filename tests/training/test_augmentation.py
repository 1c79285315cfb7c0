"""What each transform of `model.augment` does to a batch, for each kind of feature."""

import functools
import random

import numpy as np
import pytest
import torch
from scipy import signal

import eegemo
from eegemo import UserError
from eegemo.features.base import Block, Layout
from eegemo.training.augmentation import Augmentation
from tests.support import transforms

CHANNELS = ("Fp1", "Fp2", "F3", "F4", "O1", "O2")
SFREQ = 128
N_SAMPLES = 256
FUSION = "feature=fusion feature.of=[{name:plv,bands:[alpha,beta]},de,raw,dasm]"
OWN = "tests.support.transforms"


@functools.cache
def experiment_with(feature):
    return eegemo.configure(*feature.split(), "model=module", "model.network=torch.nn.Linear")


def augmentation(entries, feature="feature=raw", blocks=None):
    """Return the transforms, and the layout of the windows that they take."""
    experiment = experiment_with(feature)
    parts = experiment.feature.parts()
    blocks = blocks or tuple(part.block(CHANNELS, SFREQ, N_SAMPLES) for part in parts)
    layout = Layout(CHANNELS, SFREQ, blocks)
    model = experiment.model.parse(dict(experiment.model) | {"augment": entries}, "model")
    return Augmentation(model.augment, experiment.feature, layout, n_classes=2), layout


def batch_of(layout, *leading):
    """Return a batch that has no 0, but for its empty cells, and is symmetric where it must be."""
    torch.manual_seed(0)
    blocks = []
    for block in layout.blocks:
        values = 1 + torch.rand(*leading, *block.shape)
        if block.symmetric:
            values = values + values.mT
        blocks.append(values * torch.from_numpy(block.occupied()))
    if len(blocks) == 1:
        return blocks[0]
    return torch.cat([values.flatten(len(leading)) for values in blocks], dim=-1)


def blocks_of(layout, x):
    return layout.unflatten(x.reshape(-1, layout.size).numpy())


@pytest.mark.parametrize("leading", [(40,), (10, 4)])
@pytest.mark.parametrize("name", ["noise", "electrode_dropout", "time_mask", "band_mask"])
def test_a_built_in_keeps_its_input_and_the_form_of_every_feature(name, leading):
    augment, layout = augmentation(name, FUSION)
    x = batch_of(layout, *leading)
    before = x.clone()
    changed = augment(x)
    assert torch.equal(x, before)
    assert changed.shape == x.shape
    assert not torch.allclose(changed, x)
    plv, de, _, _ = blocks_of(layout, changed)
    np.testing.assert_array_equal(plv, plv.swapaxes(2, 3))
    assert not de[:, ~layout.blocks[1].occupied()].any()


@pytest.mark.parametrize("name", ["noise", "electrode_dropout", "time_mask", "band_mask"])
def test_a_built_in_stays_on_the_device_and_never_reads_from_it(name):
    augment, layout = augmentation(name, FUSION)
    x = batch_of(layout, 4).to("meta", torch.bfloat16)  # Reading a value there is an error.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "autocast", lambda *_, **__: torch.no_grad())  # Meta has none.
        changed = augment(x)
    assert (changed.device, changed.dtype) == (x.device, x.dtype)


@pytest.mark.parametrize("feature", ["raw", "de", "plv", "covariance", "te", "dasm"])
def test_noise_has_its_sd_in_every_value(feature):
    augment, layout = augmentation({"name": "noise", "sd": 0.3}, f"feature={feature}")
    (block,) = layout.blocks
    x = batch_of(layout, 1000)
    noise = (augment(x) - x).numpy()
    np.testing.assert_allclose(noise.std(axis=0), 0.3 * block.occupied(), atol=0.035)
    assert abs(noise.mean()) < 0.01
    if block.kind in ("matrix", "covariance"):
        assert np.allclose(noise, noise.swapaxes(2, 3), atol=1e-6) == (feature != "te")


def test_noise_keeps_a_matrix_symmetric_that_does_not_say_so():
    augment, layout = augmentation("noise", "feature=te", (Block("given", "matrix", (1, 6, 6)),))
    x = batch_of(layout, 5)
    changed = augment(x + x.mT)
    assert torch.equal(changed, changed.mT)


def test_probability_is_the_share_of_examples_that_are_touched():
    augment, layout = augmentation({"name": "noise", "probability": 0.3}, "feature=de")
    x = batch_of(layout, 1000, 3)
    is_touched = (augment(x) != x).flatten(2).any(dim=2)
    assert is_touched.float().mean() == pytest.approx(0.3, abs=0.05)
    assert torch.equal(is_touched.all(dim=1), is_touched.any(dim=1))


def test_an_electrode_is_dropped_from_every_feature_and_window_at_once():
    augment, layout = augmentation({"name": "electrode_dropout", "share": 0.25}, FUSION)
    plv, de, raw, dasm = blocks_of(layout, augment(batch_of(layout, 200, 2)))
    is_dropped = (raw[:, 0] == 0).all(axis=2)
    assert is_dropped.mean() == pytest.approx(0.25, abs=0.04)
    np.testing.assert_array_equal(is_dropped[0::2], is_dropped[1::2])
    np.testing.assert_array_equal(plv[:, 1] == 0, is_dropped[:, :, None] | is_dropped[:, None])
    cells = list(layout.blocks[1].cells)
    np.testing.assert_array_equal(de[:, 2].reshape(400, -1)[:, cells] == 0, is_dropped)
    assert dasm.all()


def test_a_time_mask_hides_one_stretch_of_every_electrode():
    augment, layout = augmentation({"name": "time_mask", "share": 0.25, "probability": 1}, FUSION)
    x = batch_of(layout, 1500)
    plv, _, raw, _ = blocks_of(layout, augment(x))
    np.testing.assert_array_equal(plv, blocks_of(layout, x)[0])
    is_hidden = raw[:, 0] == 0
    starts = is_hidden[:, 0].argmax(axis=1)
    for window, start in zip(is_hidden, starts, strict=True):
        assert window[:, start : start + 64].all()
        assert window.sum() == 64 * len(CHANNELS)
    assert (starts.min(), starts.max()) == (0, N_SAMPLES - 64)


@pytest.mark.parametrize(("share", "n_hidden"), [(0.01, 1), (0.4, 2), (0.99, 4)])
def test_in_a_sequence_a_time_mask_hides_whole_windows_but_never_all(share, n_hidden):
    entry = {"name": "time_mask", "share": share, "probability": 1}
    augment, layout = augmentation(entry, "feature=plv")
    x = batch_of(layout, 30, 5)
    changed = augment(x)
    for before, after in zip(x, changed, strict=True):
        hidden = [index for index in range(5) if not after[index].any()]
        assert hidden == list(range(hidden[0], hidden[0] + n_hidden))
        assert (before == after).flatten(1).all(dim=1).sum() == 5 - n_hidden
    with pytest.raises(UserError, match="Transform whole sequences"):
        augment(x.flatten(0, 1))


def test_a_band_mask_hides_the_same_band_in_every_feature():
    augment, layout = augmentation({"name": "band_mask", "probability": 1}, FUSION)
    x = batch_of(layout, 40)
    plv, de, raw, dasm = blocks_of(layout, augment(x))
    is_hidden = ~de.any(axis=(2, 3))
    assert (is_hidden.sum(axis=1) == 1).all()
    assert is_hidden.any(axis=0).all()
    np.testing.assert_array_equal(~dasm.any(axis=(2, 3)), is_hidden)
    np.testing.assert_array_equal(~plv.any(axis=(2, 3)), is_hidden[:, 1:3])

    frequencies, power = signal.periodogram(raw[:, 0], SFREQ)
    _, earlier_power = signal.periodogram(blocks_of(layout, x)[2][:, 0], SFREQ)
    edges = np.array([(4, 8), (8, 12), (12, 30), (30, 45)])[is_hidden.argmax(axis=1)]
    in_band = (frequencies >= edges[:, :1]) & (frequencies < edges[:, 1:])
    np.testing.assert_allclose(power, earlier_power * ~in_band[:, None], atol=1e-6)


def test_a_band_mask_takes_the_users_bands():
    augment, layout = augmentation({"name": "band_mask", "probability": 1, "bands": [20, 22]})
    time = torch.arange(N_SAMPLES) / SFREQ
    kept, hidden = (torch.sin(2 * torch.pi * hertz * time) for hertz in (10, 21))
    x = (kept + hidden).expand(3, 1, 6, -1)
    torch.testing.assert_close(augment(x), kept.expand_as(x), atol=1e-4, rtol=0)

    entry = {"name": "band_mask", "probability": 1, "bands": [8, 12]}
    augment, layout = augmentation(entry, "feature=de")
    is_kept = augment(batch_of(layout, 9)).flatten(2).any(dim=2)
    assert is_kept.tolist() == [[True, False, True, True]] * 9


@pytest.mark.parametrize(
    ("bands", "feature", "message"),
    [
        ("delta", "feature=de", "cannot hide delta.* Valid choices: theta"),
        ([70, 80], "feature=raw", "cannot hide 70–80 Hz"),
        (None, "feature=plv feature.bands=alpha", "fewer than two"),
        (None, "feature=plv", "fewer than two"),
    ],
)
def test_a_band_mask_that_would_hide_nothing_or_everything_is_refused(bands, feature, message):
    with pytest.raises(UserError, match=message):
        augmentation({"name": "band_mask", "bands": bands}, feature)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (f"{OWN}.negate", lambda x, y: -x),
        (f"{OWN}.negate_in_place", lambda x, y: -x),
        ({"_target_": f"{OWN}.add", "amount": 3}, lambda x, y: x + 3),
        (f"{OWN}.add_label", lambda x, y: x + y[:, None, None, None]),
        (f"{OWN}.reverse_with_numpy", lambda x, y: x.flip(3)),
        (f"{OWN}.add_facts", lambda x, y: x + 128 + 6 + 7),
        ({"_target_": f"{OWN}.make_adder", "amount": 2}, lambda x, y: x + 256),
        ({"_target_": f"{OWN}.Scale", "factor": 3.0}, lambda x, y: 3 * x),
        ("torch.neg", lambda x, y: -x),
        (transforms.Scale(6), lambda x, y: 2 * x),
        (functools.partial(transforms.add, amount=4), lambda x, y: x + 4),
        ([lambda x: x + 1, transforms.negate], lambda x, y: -x - 1),
    ],
)
def test_a_users_transform_is_called_in_its_own_way(entry, expected):
    augment, layout = augmentation(entry)
    x = batch_of(layout, 4)
    y = torch.tensor([0, 1, 1, 1])
    before = x.clone()
    torch.testing.assert_close(augment(x, y), expected(before, y))
    assert torch.equal(x, before)


@pytest.mark.parametrize("leading", [(4,), (4, 3)])
def test_braindecodes_transforms_get_windows_of_channels_by_samples(leading):
    augment, layout = augmentation({"_target_": f"{OWN}.SwapSides", "probability": 1})
    x = batch_of(layout, *leading)
    expected = x[..., [2, 3, 0, 1, 4, 5], :]
    assert torch.equal(augment(x, torch.tensor([0, 1, 1, 1])), expected)
    assert torch.equal(augment(x), expected)


def test_windows_that_braindecode_shuffles_go_back_to_their_labels():
    augment, _ = augmentation(f"{OWN}.Shuffle")
    y = torch.tensor([0, 0, 1, 1, 1, 0, 1])
    x = y.float().view(-1, 1, 1, 1).expand(-1, 1, 6, N_SAMPLES)
    assert torch.equal(augment(x, y), x)


@pytest.mark.parametrize(
    "entry",
    [
        "noise",
        f"{OWN}.add_global_numpy_draw",
        f"{OWN}.add_python_draw",
        f"{OWN}.add_given_draw",
        f"{OWN}.AddOwnDraw",
        {"_target_": f"{OWN}.SwapSides", "probability": 0.5},
        {"_target_": "torch.nn.Sequential", "_args_": [{"_target_": f"{OWN}.Shift"}]},
    ],
)
def test_every_generator_follows_pytorchs_seed_whatever_was_drawn_before(entry):
    used, layout = augmentation(entry)
    new, _ = augmentation(entry)
    x = batch_of(layout, 32)
    used(x)

    def seeded(augment, seed):
        torch.manual_seed(seed)
        return augment(x)

    first = seeded(used, 1)
    assert not torch.equal(used(x), first)
    random.random()
    np.random.rand()  # noqa: NPY002
    assert torch.equal(seeded(new, 1), first)
    assert not torch.equal(seeded(new, 2), first)


def test_the_callers_global_generators_are_left_as_they_were():
    augment, layout = augmentation([f"{OWN}.add_global_numpy_draw", f"{OWN}.add_python_draw"])
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    augment(batch_of(layout, 2))
    assert random.getstate() == python_state
    np.testing.assert_equal(np.random.get_state(), numpy_state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("crop", r"into one shaped \(4, 1, 6, 255\)"),
        ("forget_to_return", "returns a NoneType"),
        ("flip_labels", "changes the labels"),
        ("flip_labels_in_place", "changes the labels"),
        ("shuffle_labels", "changes the labels"),
        ("Blend", "changes the labels.* model.mixup"),
        ("add", "needs amount. Set model.augment.0.amount"),
        ("SwapSides", "needs probability"),
    ],
)
def test_a_transform_that_would_mislead_is_refused(name, message):
    y = torch.tensor([0, 1, 1, 1])
    with pytest.raises(UserError, match=f"model.augment.0: {OWN}.{name} .*{message}"):
        augmentation(f"{OWN}.{name}")[0](torch.ones(4, 1, 6, N_SAMPLES), y)
    assert y.tolist() == [0, 1, 1, 1]


def test_a_transform_that_needs_labels_asks_for_them():
    augment, layout = augmentation(f"{OWN}.add_label")
    with pytest.raises(UserError, match=r"self.augmented\(x, y\)"):
        augment(batch_of(layout, 2))


def test_an_error_in_a_transform_keeps_its_line_and_tells_the_batchs_shape():
    augment, layout = augmentation(f"{OWN}.fail")
    with pytest.raises(AttributeError, match=r"shaped \(2, 1, 6, 256\) on cpu") as raised:
        augment(batch_of(layout, 2))
    assert raised.traceback[-1].name == "fail"
