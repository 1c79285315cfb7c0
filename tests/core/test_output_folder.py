"""Every command claims, resumes or refuses its folder by one rule."""

import itertools

import pytest

from eegemo import UserError
from eegemo.core.atomic import scratch_path
from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION, RUN, SWEEP, OutputFolder

KINDS = [RUN, AUDIT, EXPLANATION, CHECK, SWEEP]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def killed_while_writing(folder, kind, keys=None):
    with pytest.raises(MemoryError), OutputFolder(folder, kind).claim(keys):
        first_file = kind.signs[0] if kind.signs else "job"
        (folder / first_file).write_text("1")
        raise MemoryError


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_second_writer_is_refused_until_the_first_has_ended(tmp_path, kind):
    with OutputFolder(tmp_path, kind).claim():
        being_written = scratch_path(tmp_path)
        being_written.touch()
        with pytest.raises(UserError, match="Another run"), OutputFolder(tmp_path, kind).claim():
            pass
        assert being_written.exists()
    with OutputFolder(tmp_path, kind).claim():
        assert not being_written.exists()


@pytest.mark.parametrize(("first", "second"), list(itertools.product(KINDS, KINDS)))
def test_only_the_command_that_began_a_folder_may_resume_it(tmp_path, first, second):
    killed_while_writing(tmp_path, first)
    folder = OutputFolder(tmp_path, second)
    if first == second:
        with folder.claim():
            assert folder.is_unfinished
        assert not folder.is_unfinished
        return
    before = contents(tmp_path)
    with pytest.raises(UserError, match=first.description), folder.claim():
        pass
    assert contents(tmp_path) == before


def test_other_keys_are_refused_only_once_there_is_work_to_protect(tmp_path):
    with pytest.raises(MemoryError), OutputFolder(tmp_path, AUDIT).claim({"seed": 5}):
        raise MemoryError
    killed_while_writing(tmp_path, EXPLANATION, {"seed": 0, "counts": (4, 8)})
    folder = OutputFolder(tmp_path, EXPLANATION)
    folder.require_usable({"seed": 0, "counts": (4, 8)})
    with pytest.raises(UserError, match="seed was 0, now 1"):
        folder.require_usable({"seed": 1, "counts": (4, 8)})


def test_a_users_files_are_never_touched(tmp_path):
    (tmp_path / ".draft.partial").write_text("mine")
    (tmp_path / ".steps").mkdir()
    (tmp_path / ".steps/notes").write_text("mine")
    with OutputFolder(tmp_path, CHECK).claim():
        pass
    assert (tmp_path / ".draft.partial").exists() and (tmp_path / ".steps/notes").exists()

    other = tmp_path / "other"
    other.mkdir()
    (other / "thesis.tex").write_text("mine")
    with pytest.raises(UserError, match="holds other files"), OutputFolder(other, RUN).claim():
        pass
    assert [path.name for path in other.iterdir()] == ["thesis.tex"]
    with pytest.raises(UserError, match="is a file"):
        OutputFolder(other / "thesis.tex", RUN).require_usable()


def test_new_folders_made_in_the_same_second_differ(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len({OutputFolder(None, RUN, "same").path for _ in range(5)}) == 5


@pytest.mark.parametrize("kind", [RUN, AUDIT, EXPLANATION, CHECK], ids=lambda kind: kind.name)
def test_a_claim_left_in_an_emptied_folder_gives_no_right_to_new_files(tmp_path, kind):
    killed_while_writing(tmp_path, kind)
    (tmp_path / kind.signs[0]).unlink()  # as `rm *` does, which leaves hidden files
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(UserError, match=r"holds other files\. Choose"):
        OutputFolder(tmp_path, kind).require_usable()


def test_a_refusal_says_where_hidden_work_lies(tmp_path):
    folder = OutputFolder(tmp_path, EXPLANATION)
    with pytest.raises(MemoryError), folder.claim({"seed": 0}):
        folder.steps_path.mkdir()
        (folder.steps_path / "step.safetensors").touch()
        raise MemoryError
    folder.require_usable({"seed": 0})
    for kind in (RUN, EXPLANATION):
        with pytest.raises(UserError, match=r"hidden folder \.eegemo-steps"):
            OutputFolder(tmp_path, kind).require_usable({"seed": 1})


@pytest.mark.parametrize("kind", [AUDIT, EXPLANATION, CHECK, SWEEP], ids=lambda kind: kind.name)
def test_info_does_not_take_a_killed_commands_folder_for_recordings(cli, tmp_path, kind):
    folder = OutputFolder(tmp_path / "killed", kind)
    with pytest.raises(MemoryError), folder.claim():
        folder.steps_path.mkdir()
        (folder.steps_path / "step.safetensors").touch()
        raise MemoryError
    assert f"{kind.description}, which is unfinished" in cli("info", "killed").ok().out
