"""The tutorial's commands run in order, and print what it shows."""

import re
import shlex

import pytest

from tests.support.commands import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
NUMBER = r"\d+(?:\.\d+)?"


def words_of(text):
    return re.sub(f"{NUMBER}|─+", "#", text).split()


@pytest.mark.slow
def test_each_command_prints_what_the_page_shows(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "88")
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], {})
    steps = re.findall(r"(?s)```sh\neegemo ([^\n]*)\n```\n\n```text\n(.*?)```", PAGE)
    assert len(steps) == PAGE.count("```sh") == 7
    for command, shown in steps:
        printed = cli(*shlex.split(command)).ok().out
        assert words_of(printed) == words_of(shown)
        # Another CPU may tip a window or two.
        found, expected = (list(map(float, re.findall(NUMBER, text))) for text in (printed, shown))
        assert found == pytest.approx(expected, rel=0.05, abs=0.002)
