import shlex

from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from eegemo.core.quoting import override_list, shell_line
from eegemo.core.text import natural_key


@given(st.lists(st.text("a '\"$\\{}=", max_size=6), max_size=4))
def test_a_shell_reads_a_line_back_as_its_words(words):
    assert shlex.split(shell_line(words)) == words


def test_a_quoted_pattern_stays_readable():
    assert shell_line(["a='{b}'", "c='$d'"]).startswith("\"a='{b}'\" c=")


def test_names_sort_by_their_numbers():
    assert sorted(["s10", "S2", "10", "9", "s1b"], key=natural_key) == [
        "9",
        "10",
        "s1b",
        "S2",
        "s10",
    ]


def test_hydra_reads_a_printed_list_back_as_the_same_names():
    names = [
        "Fp1-F7",
        "EEG (1)",
        "a,b",
        "null",
        "True",
        "1e3",
        "1.50",
        "007",
        "12",
        "it's",
        "é",
        "-",
    ]
    [override] = OverridesParser.create().parse_overrides([f"key={override_list(names)}"])
    assert list(map(str, override.value())) == names
