"""The tutorial's commands run in order, and print what it shows.

The page shows excerpts, with `…` for the lines that it leaves out. fixtures/tutorial.txt holds all
that each command prints. If a command's output changes, mend that file, and then the excerpt.
"""

import re
import shlex

import pytest

from tests.support.commands import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
TRANSCRIPT = (ROOT / "tests/fixtures/tutorial.txt").read_text("utf-8")
STEPS = [step.split("\n", 1) for step in TRANSCRIPT.split("$ eegemo ")[1:]]
NUMBER = r"\d+(?:\.\d+)?"


def words_of(text):
    """Return the words without their numbers, and with Windows' paths written as elsewhere."""
    plain_text = text.replace("\\", "/").replace('"', "")
    return re.sub(f"{NUMBER}|─+", "#", plain_text).split()


def test_the_page_shows_excerpts_of_the_transcript():
    excerpts = re.findall(r"(?s)```sh\neegemo ([^\n]*)\n```\n\n```text\n(.*?)```", PAGE)
    assert len(excerpts) == PAGE.count("```sh") == 7
    for (command, excerpt), (whole_command, whole) in zip(excerpts, STEPS, strict=True):
        assert command == whole_command
        pattern = ".*".join(re.escape(part) for part in excerpt.split("…\n"))
        assert re.fullmatch(pattern, whole, re.DOTALL), command


@pytest.mark.slow
def test_each_command_prints_what_the_transcript_holds(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "88")
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], {})
    for command, shown in STEPS:
        printed = cli(*shlex.split(command)).ok().out
        assert words_of(printed) == words_of(shown)
        # Another CPU may tip a window or two.
        found, expected = (list(map(float, re.findall(NUMBER, text))) for text in (printed, shown))
        assert found == pytest.approx(expected, rel=0.05, abs=0.002)
