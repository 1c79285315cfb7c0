"""`dataset=folder`, and the patterns that describe its paths."""

import itertools
import shlex

import numpy as np
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from eegemo.datasets.path_pattern import PathPattern, propose_pattern
from tests.support.recordings import NAMES, noise, write_brainvision
from tests.support.trials import all_trials, classes_of, spans_of

pytestmark = pytest.mark.filterwarnings("error::eegemo.DataWarning")
PATTERN = "{label}/{subject}_{session}_{trial}.npz"
READING = {"sfreq": 128, "channel_names": NAMES, "variable": "raw"}


def write_arrays(root, *names):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.savez(root / name, raw=noise(3, 512, seed).T, contact=np.ones((512, 3)))
    return root


def folder(root, pattern=PATTERN, **keys):
    return Dataset.from_dict(
        {"name": "folder", "root": root, "pattern": pattern, **READING, **keys}
    )


def test_paths_give_the_trials_and_their_order(tmp_path):
    write_arrays(tmp_path, "sad/2_a_10.npz", "sad/2_a_1.npz", "Joy/2_a_9.npz", "joy/10_b_4.npz")
    dataset = folder(tmp_path)
    assert [source.subject for source in dataset.sources()] == ["2", "2", "2", "10"]
    trials = all_trials(dataset)
    found = [(t.session, t.number, t.position, t.label.lower()) for t in trials]
    assert found == [
        ("a", 1, 1, "sad"),
        ("a", 9, 2, "joy"),
        ("a", 10, 3, "sad"),
        ("b", 4, 1, "joy"),
    ]
    assert len(set(classes_of(dataset))) == 2
    np.testing.assert_array_equal(trials[1].signal.read().data, noise(3, 512, seed=2))


@pytest.mark.parametrize(
    ("names", "positions"),
    [
        (["a/1_1_1", "b/1_1_0"], [1, 2]),
        (["a/1_1_1", "b/1_1_1"], [None] * 2),
        (["a/1_1_x", "a/1_1_y"], [None] * 2),
    ],
)
def test_numbers_that_cannot_be_kept_still_order_what_they_can(tmp_path, names, positions):
    trials = all_trials(folder(write_arrays(tmp_path, *(f"{name}.npz" for name in names))))
    assert [(t.number, t.position) for t in trials] == list(enumerate(positions, start=1))


@pytest.mark.parametrize(
    ("pattern", "path", "expected"),
    [
        (r"S{subject}\{stimulus}.edf", "s01/film 2.EDF", {"subject": "01", "stimulus": "film 2"}),
        ("{subject}/{subject}_{x}.edf", "a/a_1_2.edf", {"subject": "a", "x": "1_2"}),
        ("{subject}/{subject}_{x}.edf", "a/b_1.edf", None),
        ("{x}/{subject}(1)+{x}.edf", "a/b(1)+c.edf", {"x": "a", "subject": "b"}),
        ("**/{Subject}.*", "a/b/c.edf", {"subject": "c"}),
        ("{subject}.edf", "a/b.edf", None),
    ],
)
def test_patterns(pattern, path, expected):
    assert PathPattern(pattern).match(path) == expected


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("b/notes.npz", "matches 1 recording .* leaves out 1 other file: b/notes.npz"),
        ("b/my_own_1_2.npz", "more than one way.*subject my, session own"),
    ],
)
def test_files_that_do_not_fit_are_shown(tmp_path, name, doubt):
    with pytest.warns(DataWarning, match=doubt):
        folder(write_arrays(tmp_path, "a/1_1_1.npz", name)).sources()


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        (None, r"needs dataset.pattern.*may fit.*\{label\}/\{subject\}"),
        ("{subject}.edf", "matches no file.*a/1_1_1.npz"),
        ("{label}/{x}.npz", r"needs \{subject\}"),
        ("{label/{subject}.npz", "brace is not closed"),
        ("{x}/{subject}.npz", r"no \{label\}"),
    ],
)
def test_refusals(tmp_path, pattern, cause):
    with pytest.raises(UserError, match=cause):
        folder(write_arrays(tmp_path, "a/1_1_1.npz", "b/2_1_2.npz"), pattern).sources()


def test_markers_give_the_trials(tmp_path):
    markers = [f"Stimulus,S{1 + n % 2},{129 + 512 * n},1,0" for n in range(3)]
    write_brainvision(tmp_path / "p7.vhdr", noise(3, 2048), markers=markers)
    keys = {"events": {"S1": "joy", "S2": "sad"}, "trial_seconds": 2}
    dataset = folder(tmp_path, "p{subject}.vhdr", **keys)
    assert classes_of(dataset) == ["joy", "sad", "joy"]
    assert spans_of(dataset) == [(1, 3), (5, 7), (9, 11)]
    assert spans_of(dataset.replace(offset_seconds=1.5)) == [(2.5, 4.5), (6.5, 8.5), (10.5, 12.5)]
    assert spans_of(dataset.replace(offset_seconds=-1, crop_seconds=1)) == [(0, 1), (4, 5), (8, 9)]
    assert spans_of(dataset.unlabelled()) == [(0, 16)]


@pytest.mark.parametrize(
    "pattern",
    [
        PATTERN,
        "S{subject}/S{subject}G{stimulus}All.csv",
        "sub{subject}/day{session}/{label}-{trial}.edf",
        "{subject}-{label}-{trial}.csv",
    ],
)
def test_the_pattern_that_made_the_paths_is_proposed(pattern):
    subjects = ["ann", "bo", "cy"] if pattern.startswith("{subject}") else [11, 12, 13]
    paths = []
    for subject, day, number in itertools.product(subjects, (1, 2), (3, 4, 5)):
        label = "joy" if number % 2 else "sad"
        paths.append(
            pattern.format(subject=subject, session=day, trial=number, stimulus=number, label=label)
        )
    assert propose_pattern([*paths, "notes.txt"]) == pattern


def test_from_info_to_features_in_one_command(tmp_path, cli):
    names = (f"{'ab'[n % 2]}/{subject}_{n // 3}_{n}.npz" for subject in (7, 8) for n in range(1, 5))
    root = write_arrays(tmp_path / "my study", *names)
    shown = cli("info", root).ok().out
    assert "eegemo train" not in shown
    assert "--variable" in shown
    flags = ["--variable", "raw", "--sfreq", "128", "--channels", ",".join(NAMES)]
    _, _, *words = shlex.split(cli("info", root, *flags).ok().out.splitlines()[-1])
    assert "a 4, b 4" in cli("prepare", *words, "feature=de", "model=knn").ok().out
    for typed in (PATTERN, PATTERN.replace("/", "\\")):
        dataset = eegemo.configure(*words, f"dataset.pattern={typed}").dataset
        assert len(dataset.sources()) == 8


def test_the_rounds_of_a_real_study(real_data):
    keys = {"sfreq": 220, "channel_names": ["TP9", "AF7", "AF8", "TP10"]}
    with pytest.warns(DataWarning, match="1 other file: LICENSE"):
        sources = folder(real_data / "sequence", **keys).sources()
    assert (len(sources), len({source.subject for source in sources})) == (689, 20)
    assert all(row["position"] for source in sources for row in source.details["rows"])
