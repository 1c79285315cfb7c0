"""The manual's commands can be pasted into zsh, a Mac's shell, and into PowerShell."""

import re
import shlex

import pytest

from tests.studies.test_printed_commands import in_shell  # noqa: F401  (a fixture)
from tests.support.commands import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])

_BLOCK = re.compile(r"(?ms)^ *```(sh|bash|zsh|shell|console)\n(.*?)^ *```")
# A `console` block may also show what its commands print.
_COMMAND_IN_CONSOLE = re.compile(r"(\$ |(?=(eegemo|python|pip|wandb|git|make) ))(.*)")
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")
# zsh expands a leading =, and PowerShell splits -a.b in two.
_BARE = r"(?!=|-\w.*[.:])[\w/.:+=,-]+"
# Windows PowerShell drops double quotes within a word, even from between single ones.
_QUOTED = r""""[^"$`!\\]*"|'[^'"]*'"""
_SAFE_WORD = re.compile(rf"(?:{_BARE})?(?:{_QUOTED})|{_BARE}|>|\|")
# At its prompt zsh knows no comments. A line of plain words gives only "command not found: #".
_HARMLESS_COMMENT = re.compile(r"#[\w .,:/=-]*")
_POSIX_ONLY_START = re.compile(r"export |\w+=")


def faults_in(line):
    """Return the parts of a line that zsh or PowerShell would not read as bash does."""
    if _HARMLESS_COMMENT.fullmatch(line):
        return []
    if start := _POSIX_ONLY_START.match(line):
        return [start[0]]
    return [word for word in _WORD.findall(line) if not _SAFE_WORD.fullmatch(word)]


def shell_lines(page):
    lines = []
    for language, text in _BLOCK.findall(page.read_text("utf-8")):
        for line in map(str.strip, text.splitlines()):
            if language != "console":
                lines.append(line)
            elif command := _COMMAND_IN_CONSOLE.fullmatch(line):
                lines.append(command[3])
    return lines


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_shell_block_is_safe(page):
    faults = {line: faults_in(line) for line in shell_lines(page) if faults_in(line)}
    assert not faults, "Quote these words, and put a comment in plain words on a line of its own."


@pytest.mark.parametrize(
    "line",
    [
        "eegemo train channels=[Fz,Cz]",
        "eegemo train dataset.events={1:joy,2:fear}",
        "eegemo train -m seed=range(3)",
        "eegemo benchmark open tasks=seed*",
        "eegemo train ~logger",
        'eegemo train "out=runs/${seed}"',
        "eegemo train 'dataset.title=\"A\"'",
        "eegemo audit runs/a  # zsh passes these words on",
        "# the user's own",
        "eegemo train \\",
        "cd study && eegemo check",
        "EEGEMO_CACHE=cache eegemo train",
        "pip install eegemo[live]",
    ],
)
def test_an_unsafe_line_is_found(line):
    assert faults_in(line)


@pytest.mark.slow
def test_the_real_shells_read_the_manuals_commands_alike(in_shell):  # noqa: F811
    all_lines = [line for page in PAGES for line in shell_lines(page)]
    lines = [line for line in all_lines if line.startswith("eegemo ")]
    lines = [line for line in lines if not {">", "|"} & set(line.split()) and not faults_in(line)]
    assert len(lines) > 20
    assert in_shell(*lines) == [shlex.split(line)[1:] for line in lines]
