"""Tables in each encoding, delimiter and workbook format, and the numbers in their cells."""

import csv
import io
import math

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.text import table as table_module
from eegemo.io.text import workbooks
from eegemo.io.text.decoding import decimal_mark, parse_number
from eegemo.io.text.table import read_cells, read_table
from tests.support.recordings import write_lines

REQUIRED = ["subject", "label"]


@given(
    labels=st.lists(st.text('ab,;"\t é高', max_size=6).map(lambda s: f"x{s}x"), min_size=1),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    title=st.sampled_from([[], [["My study, 2024"], []], [["sep=;"]]]),
    trailing=st.sampled_from([[], [""]]),
)
def test_any_way_of_saving_gives_the_same_rows(
    tmp_path_factory, labels, delimiter, encoding, title, trailing
):
    text = io.StringIO()
    rows = [[" SUBJECT ", "Label"], ["", ""], *([" 01", label] for label in labels)]
    csv.writer(text, delimiter=delimiter).writerows(title + [row + trailing for row in rows])
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert [(row.line, row.cells) for row in read_table(path, REQUIRED).rows] == [
        (line, {"subject": "01", "label": label})
        for line, label in enumerate(labels, len(title) + 3)
    ]


@given(st.sampled_from([b"", b"subject,label\n", b"PK\x03\x04", b"\xff\xfe"]), st.binary())
@pytest.mark.filterwarnings("ignore::eegemo.core.errors.DataWarning")
def test_any_bytes_are_read_or_refused(tmp_path_factory, head, rest):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes(head + rest)
    try:
        assert read_table(path, REQUIRED).columns == REQUIRED
    except UserError as error:
        assert "t.csv" in str(error)


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("gbk", text) for text in ("高兴", "喜", "怒", "被试A", "S中性")]
    + [("cp1252", text) for text in ("détendu", "Größe", "emoção", "gaieté", "Ärger", "it’s")],
)
def test_code_pages_are_told_apart_and_the_guess_is_shown(tmp_path, encoding, label):
    path = write_lines(tmp_path / "t.csv", ["subject,label", f"1,{label}"], encoding)
    with pytest.warns(DataWarning, match=label):
        assert read_table(path, REQUIRED).rows[0]["label"] == label


@pytest.mark.parametrize("label", ["α", "é", "радость", "Łukasz", "µV", "שמח", "喜"])
def test_utf8_is_not_mistaken_for_gbk(tmp_path, label):
    path = write_lines(tmp_path / "t.csv", ["subject,label", f"1,{label}"])
    assert read_table(path, REQUIRED).rows[0]["label"] == label


@given(st.floats(-1e9, 1e9), st.sampled_from([".,", ",.", ", ", ".'"]), st.integers(0, 5))
def test_numbers_in_each_convention(value, marks, digits):
    text = f"{value:,.{digits}f}".translate(str.maketrans(".,", marks))
    assert parse_number(text, marks[0]) == round(value, digits)


@pytest.mark.parametrize(
    ("cells", "delimiter", "mark"),
    [
        (["1,234", "2,5"], "\t", ","),
        (["1,234", "2.5"], ";", "."),
        (["1,234"], ";", ","),
        (["1.234"], ",", "."),
        (["1.234"], ";", None),
        (["1,234"], "\t", None),
    ],
)
def test_the_decimal_mark_needs_evidence(cells, delimiter, mark):
    assert decimal_mark(cells, delimiter) == mark


def test_number_names_the_line_and_column(tmp_path):
    lines = ["subject;label;Start (s)", "1;a;1.234", "2;b;", "3;c;soon"]
    table = read_table(write_lines(tmp_path / "t.csv", lines), REQUIRED)
    with pytest.raises(UserError, match=r"line 2: start '1.234'.*write 1.2340 or 1234"):
        table.number(table.rows[0], "start")
    assert math.isnan(table.number(table.rows[1], "start"))
    with pytest.raises(UserError, match="line 4: start 'soon' is not a number"):
        table.number(table.rows[2], "start")


def test_xlsx_keeps_what_the_sheet_shows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes first"])
    sheet = book.create_sheet()
    for row in [["Title"], [], ["Subject", "label", "end"], ["01", "a", 1.125], [2, 1.0, "=1+1"]]:
        sheet.append(row)
    sheet["A5"].number_format = "00"
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", REQUIRED)
    assert [(row.line, *row.cells.values()) for row in table.rows] == [
        (4, "01", "a", "1.125"),
        (5, "02", "1", "=1+1"),
    ]
    assert table.number(table.rows[0], "end") == 1.125


def test_every_column_of_a_wide_xlsx_sheet_is_read(tmp_path):
    header = [*REQUIRED, *(f"item_{number}" for number in range(300))]
    cells = ["01", "a", *(str(number) for number in range(300))]
    book = openpyxl.Workbook()
    book.active.append(header)
    book.active.append(cells)
    book.save(tmp_path / "t.xlsx")
    (row,) = read_table(tmp_path / "t.xlsx", REQUIRED).rows
    assert row.cells == dict(zip(header, cells, strict=True))
    assert read_cells(tmp_path / "t.xlsx") == [header, cells]


def test_an_xlsx_sheet_with_too_many_cells_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_SHEET_CELLS", 20_000)
    book = openpyxl.Workbook()
    book.active.append(REQUIRED)
    book.active["XFD2"] = "stray"  # the last of Excel's 16,384 columns
    book.active["XFD3"] = "stray"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(UserError, match=r"t\.xlsx has a sheet over the limit of 20,000 cells"):
        read_table(tmp_path / "t.xlsx", REQUIRED)


def test_one_far_cell_is_not_padded_to_a_huge_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_SHEET_CELLS", 20_000)
    book = openpyxl.Workbook()
    book.active["XFD100"] = "stray"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(UserError, match="over the limit of 20,000 cells"):
        read_cells(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([""], "is empty"),
        (["title", "subject;lable", "1;a"], "no column named label.*subject, lable"),
        (["subject,label,Label"], "two columns named label"),
        (["subject,label", "1,a,b", "2,a", "3,4,5"], "(?s)line 2: it has more cells.*line 4"),
        (["subject,label", '1,"a', "2,b"], "line 2: a quotation mark"),
        (["subject,label", *["1,a"] * 11], "limit of 10 rows"),
    ],
)
def test_refusals(tmp_path, monkeypatch, lines, cause):
    monkeypatch.setattr(table_module, "MAX_TABLE_ROWS", 10)
    with pytest.raises(UserError, match=cause):
        read_table(write_lines(tmp_path / "t.csv", lines), REQUIRED)


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "радость"), ("cp932", "喜び"), ("cp949", "기쁨")]
)
def test_a_stated_encoding_replaces_the_guess(tmp_path, encoding, label):
    path = tmp_path / "a.csv"
    for saved_as in (encoding, "utf-8-sig"):
        path.write_bytes(f"path,label\na.edf,{label}\n".encode(saved_as))
        assert read_table(path, ["label"], encoding=encoding).rows[0]["label"] == label
    with pytest.raises(UserError, match=r"line 2.*not in the encoding ascii"):
        path.write_bytes(f"path,label\na.edf,{label}\n".encode(encoding))
        read_table(path, ["label"], encoding="ascii")
    with pytest.raises(UserError, match="'russian' is not a text encoding"):
        read_table(path, ["label"], encoding="russian")


def test_a_row_without_names_is_no_header(tmp_path):
    path = write_lines(tmp_path / "t.tsv", ["#", "stimulus\tvalence", "a\t7"])
    assert [row.cells for row in read_table(path, []).rows] == [{"stimulus": "a", "valence": "7"}]
    with pytest.raises(UserError, match="is empty"):
        read_table(write_lines(path, ["#"]), [])


def test_a_real_xls_workbook(real_data):
    (path,) = (real_data / "sam40").rglob("scales.xls")
    cells = read_cells(path)
    assert (cells[0][1:3], cells[1][:2], len(cells)) == (["Trial_1", ""], ["", "Maths"], 42)
    table = read_table(path, ["Subject No."])
    assert [row["subject_no."] for row in table.rows[1:]] == [str(n) for n in range(1, 41)]
