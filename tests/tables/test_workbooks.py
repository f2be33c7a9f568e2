import zipfile

import openpyxl
import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.tables.reading import read_table, read_text

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning")

VOTES = [["name", "votes"], ["Zoë", 12], ["Ann", 7.0]]
CELLS = [("Zoë", "12"), ("Ann", "7")]


@pytest.fixture
def book(tmp_path):
    def save(**sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def cells(path):
    return [row.cells for row in read_table(path, titles=["name"]).rows]


def test_a_table_is_found_behind_a_cover_a_title_and_a_margin(book):
    sheet = [["Final results"], [], *([None, *row] for row in VOTES)]
    path = book(Cover=[["About this file"]], Hidden=VOTES[:2], Votes=sheet)
    assert [row[-2:] for row in cells(path)] == CELLS
    assert read_table(path, titles=["name"]).rows[0].line == 4


def test_a_workbook_is_known_by_its_content(book, tmp_path):
    path = book(Votes=VOTES).rename(tmp_path / "votes.csv")
    assert cells(path) == CELLS
    with pytest.raises(IsvError, match="is a workbook"):
        read_text(path)


def test_one_of_several_tables_is_chosen_by_name(book):
    path = book(First=VOTES[:2], Second=VOTES)
    with pytest.raises(IsvError, match="several sheets: 'First', 'Second'"):
        cells(path)
    assert cells(f"{path}#second") == CELLS
    with pytest.raises(IsvError, match="no sheet 'Third'"):
        cells(f"{path}#Third")


def test_a_table_that_is_passed_over_is_mentioned(book):
    with pytest.warns(IsvWarning, match="'Votes' is read, not 'Rain'"):
        assert cells(book(Rain=[["day", "mm"], [1, 2]], Votes=VOTES)) == CELLS


def test_a_formula_is_read_by_its_saved_result(book, tmp_path):
    path = book(Votes=[*VOTES[:2], ["Ann", "=3+4"]])
    with pytest.raises(IsvError, match="formula in B3 was saved without its result"):
        cells(path)
    with zipfile.ZipFile(path) as bare, zipfile.ZipFile(tmp_path / "computed.xlsx", "w") as computed:
        for name in bare.namelist():
            part = bare.read(name).replace(b"<v />", b"<v>7</v>").replace(b"<v></v>", b"<v>7</v>")
            computed.writestr(name, part)
    assert cells(tmp_path / "computed.xlsx") == CELLS


def test_a_workbook_past_the_limit_is_not_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(51 * 10**6))
    with pytest.raises(IsvError, match="51 MB, past the limit of 50 MB"):
        cells(tmp_path / "big.xlsx")


def test_an_old_workbook_is_named(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(40))
    with pytest.raises(IsvError, match=r"old \.xls workbook"):
        cells(tmp_path / "old.xls")
