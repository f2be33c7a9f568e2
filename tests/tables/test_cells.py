import pytest

from isv_xai import IsvError
from isv_xai.tables.cells import read_count, without_totals
from isv_xai.tables.reading import parse_table


def counts(delimiter, *cells):
    table = parse_table("t.csv", f"id{delimiter}n\n" + "".join(f'x{delimiter}"{cell}"\n' for cell in cells))
    return [read_count(table, row, 1) for row in table.rows]


@pytest.mark.parametrize(
    "cell", ["12000", "12000.0", "1.2e4", "12,000", "12\u00a0000", "12'000", "\uff112000"]
)
def test_a_count_may_be_spelled_in_many_ways(cell):
    assert counts(",", cell) == [12000]


def test_semicolon_files_have_decimal_commas_and_thousands_points():
    assert counts(";", "12,0", "12.345", "12.000", "1.234.567") == [12, 12345, 12000, 1234567]


@pytest.mark.parametrize(
    ("delimiter", "cell", "message"),
    [
        (",", "12.345", "thousands mark or decimals"),
        (";", "12.000", "thousands mark or decimals"),
        (";", "12,345", "thousands mark or decimals"),
        (",", "-3", "is negative"),
        (",", "2.5", "not a whole number"),
        (",", "NaN", "not a number"),
        (",", "1/0", "not a number"),
        (",", "1e999999999", "not a number"),
        (",", "1e20", "past the limit"),
    ],
)
def test_a_doubtful_count_is_refused_with_its_line(delimiter, cell, message):
    with pytest.raises(IsvError, match=f"t.csv, line 2: .*{message}"):
        counts(delimiter, cell)


def test_a_row_called_a_total_is_dropped_only_if_it_is_one():
    assert [row[0] for row in without_totals(parse_table("t", "id,n\na,1\nb,2\nTotal,3\n"))] == ["a", "b"]
    with pytest.raises(IsvError, match=r"line 4: .*do not add up"):
        without_totals(parse_table("t", "id,n\na,1\nb,2\nTotal,4\n"))
