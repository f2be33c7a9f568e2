import pytest

from isv_xai import IsvError
from isv_xai.tables.reading import read_rows, read_table

CLEAN = "name,votes\nZoë,12\nAnn,7\n"
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces and quotes": '"name", "votes" \n Zoë , 12\nAnn,7'.encode(),
    "empty column and rows": "name,votes,\nZoë,12,\n,,\n  \nAnn,7,\n,,\n".encode(),
    "separator line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "title": ("Results, final\n\n" + CLEAN).encode(),
    "code fence": f"```csv\n{CLEAN}```\n".encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(path, form):
    path.write_bytes(SAVED[form])
    table = read_table(path, titles=["name"])
    assert table.header.cells == ("name", "votes")
    assert [(row[0], row[1]) for row in table.rows] == [("Zoë", "12"), ("Ann", "7")]


def test_rows_know_the_line_they_start_on(path):
    path.write_text('name,votes\n\n"two\nlines",1\nAnn,7\n')
    assert [row.line for row in read_rows(path)] == [1, 3, 5]


def test_commas_inside_cells_do_not_outvote_semicolons(path):
    path.write_text("name;share\nLee, Ann, Jr;1,5\nBo;2\n")
    assert read_table(path).rows[0].cells == ("Lee, Ann, Jr", "1,5")


def test_a_note_that_holds_a_title_is_not_the_header(path):
    path.write_text("Seats,460\ndistrict,seats,A\n1,2,3\n2,3,4\n")
    assert read_table(path, titles=["seats"]).header.line == 2


def test_columns_are_found_whatever_their_capitals_accents_and_underscores(path):
    path.write_text("id,LICZBA_MANDATOW\n1,2\n")
    assert read_table(path).column("seats", "Liczba mandatów") == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b",,\n", "no rows"),
        (b"name,votes\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
        (b'name,votes\n"Ann,7\nBo,8\n', "line 2: a quote"),
        (b"name,votes\nBo,1\nAnn,1,200\n", "line 3: this row has 3 cells"),
        (b"name,votes\nBo,1\nAnn\n", "line 3: this row has 1 cells"),
        (b"name,Name\na,b\n", "line 1: two columns"),
        (b"who,votes\na,1\n", "line 1: no column is named 'name'"),
    ],
)
def test_a_broken_table_is_refused_with_its_cause(path, content, message):
    path.write_bytes(content)
    with pytest.raises(IsvError, match=message):
        read_table(path).require("name")
