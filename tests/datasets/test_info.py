"""What `eegemo info` adds to a recording, and what it shows without one."""

import os

import numpy as np
import pytest

from eegemo.core.quoting import shell_line
from eegemo.datasets.base import Dataset
from tests.support.bids import write_scan, write_tsv
from tests.support.recordings import noise, write_brainvision
from tests.support.trials import all_trials


def test_events_and_breaks_are_counted(cli, tmp_path):
    header = write_brainvision(tmp_path / "a.vhdr", np.round(noise(3, 1280) / 6))
    with header.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk1=Stimulus,S1,10,1,0\nMk2=New Segment,,641,1,0\nMk3=Stimulus,S1,900,1,0\n")
    shown = " ".join(cli("info", header).ok().out.split())
    assert "Events: 2 (S1 ×2)" in shown and "Breaks: 1 (at 5 s)" in shown


def test_without_a_path_it_shows_the_cache(cli):
    shown = cli("info").ok().out
    assert os.environ["EEGEMO_CACHE"] in shown and "B; at most" in shown


def test_a_published_data_set_is_known_by_its_description(cli, real_data, tmp_path):
    assert "dataset=dens " in cli("info", real_data / "bids/ds003751").ok().out
    events = ("onset duration trial_type", "1 4 a", "6 4 b")
    write_scan(tmp_path / "below/study", "sub-01_task-Emotion", *events)
    assert "dataset=bids " in cli("info", tmp_path / "below").ok().out


def test_files_that_datalad_has_fetched_are_links_and_are_read(cli, tmp_path):
    folder, annex = tmp_path / "sub-01/eeg", tmp_path / ".git/annex/objects"
    write_tsv(folder / "sub-01_task-x_events.tsv", "onset duration trial_type", "1 1 a")
    data = noise()
    write_brainvision(folder / "sub-01_task-x_eeg.vhdr", data)
    for number, path in enumerate(list(folder.iterdir())):
        (annex / str(number)).mkdir(parents=True)
        path.symlink_to(path.rename(annex / f"{number}/MD5E{path.suffix}"))
    assert "Not fetched" not in cli("info", tmp_path).ok().out
    (trial,) = all_trials(Dataset.from_dict({"name": "bids", "root": tmp_path}))
    np.testing.assert_allclose(trial.signal.read().data, data[:, 128:], atol=1e-6)


@pytest.mark.parametrize(
    ("content", "command"),
    [
        ("/annex/objects/MD5E-s1--0.edf\n", 'datalad -C {folder} get "my rest.edf"'),
        (
            "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
            'git -C {folder} lfs pull "--include=my rest.edf"',
        ),
    ],
    ids=["annex", "lfs"],
)
def test_a_single_pointer_gets_the_command_of_its_own_tool(cli, tmp_path, content, command):
    path = tmp_path / "my rest.edf"
    path.write_text(content)
    assert command.format(folder=shell_line([tmp_path])) in cli("info", path).refusal()
