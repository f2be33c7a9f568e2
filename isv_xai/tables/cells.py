"""What a table's cells hold: numbers, and totals of them."""

import re
import unicodedata
from fractions import Fraction

from isv_xai.errors import IsvError
from isv_xai.tables.reading import Row, Table
from isv_xai.tables.vocabulary import says_total

# Lengths are bounded, so that no cell can ask for a number with a billion digits.
PLAIN = re.compile(
    r"[+-]?(\d{1,60}(\.\d{0,60})?|\.\d{1,60})([eE][+-]?\d{1,2})?|[+-]?\d{1,60}/0*[1-9]\d{0,60}"
)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[ ,.'\u2019])\d{3}((?P=mark)\d{3}){0,18}")
NOT_WHOLE = re.compile(r"[1-9]\d{0,2}(\.\d{3})*\.(?!000)\d{3}")
FAILED_FORMULA = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}|=.+")
MAX_COUNT = 10**12


def parse_number(text: str) -> Fraction | None:
    """12, 1.5, 2e3 or 1/3, exactly; None for anything else."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    return Fraction(text) if PLAIN.fullmatch(text) else None


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, well written or not. A failed formula counts as one."""
    digits = any(c.isdigit() for c in cell) and not any(c.isalpha() and c not in "eE" for c in cell)
    return digits or bool(FAILED_FORMULA.fullmatch(cell))


def read_amount(table: Table, row: Row, column: int, *, whole: bool = False) -> Fraction:
    """A cell's number, which may not be negative and may have thousands marks or a decimal comma."""
    text = unicodedata.normalize("NFKC", row[column])
    if grouped := GROUPED.fullmatch(text):
        mark = grouped["mark"]
        if mark in ",." and text.count(mark) == 1 and not _marks_thousands(table, column, mark, whole):
            raise cell_error(table, row, column, "could have a thousands mark or decimals. Write it without.")
        text = text.replace(mark, "")
    elif table.delimiter != ",":
        text = text.replace(",", ".")
    number = parse_number(text)
    if number is None:
        raise cell_error(table, row, column, "is not a number. Write digits only.")
    if number < 0:
        raise cell_error(table, row, column, "is negative. Write 0 or more.")
    return number


def read_count(table: Table, row: Row, column: int, most: int = MAX_COUNT) -> int:
    """A cell's number of votes, voters or seats."""
    text = row[column]
    number: int | Fraction | None = int(text) if text.isdecimal() and len(text) < 20 else None
    if number is None:
        number = read_amount(table, row, column, whole=True)
    if number.denominator != 1:
        raise cell_error(table, row, column, "is not a whole number. Write a count, not a share.")
    if number > most:
        raise cell_error(table, row, column, f"is past the limit of {most:,}. Check the column.")
    return int(number)


def _marks_thousands(table: Table, column: int, mark: str, whole: bool) -> bool:
    """Whether 12,345 or 12.345 is safe to read as 12345."""
    if mark == ",":
        return table.delimiter == ","  # such a file comes from a place with a decimal point
    # Semicolons come with a decimal comma; and a count such as 12.345 proves that 12.000 is not twelve.
    return whole and table.delimiter == ";" and any(NOT_WHOLE.fullmatch(row[column]) for row in table.rows)


def cell_error(table: Table, row: Row, column: int, complaint: str) -> IsvError:
    cell = repr(row[column][:40]) if row[column] else "the empty cell"
    return table.error(row, f"{cell} under {table.header[column][:60]!r} {complaint}")


def without_totals(table: Table, names: int | None = None) -> list[Row]:
    """The rows, less one that calls itself the total of the others and is.

    The column `names` holds parties, so there only the word "total" itself is taken for one.
    """
    rows, totals = list[Row](), list[Row]()
    for row in table.rows:
        labels = (
            cell for column, cell in enumerate(row.cells) if column != names or cell.casefold() == "total"
        )
        (totals if any(map(says_total, labels)) else rows).append(row)
    for total in totals:
        if not any(_adds_up(table, rows, total, column) for column in range(len(total.cells))):
            raise table.error(
                total, "this row is called a total, but the others do not add up to it. Rename or remove it."
            )
    return rows


def _adds_up(table: Table, rows: list[Row], total: Row, column: int) -> bool:
    try:
        added = sum(read_count(table, row, column) for row in rows if row[column])
        return added == read_count(table, total, column) > 0
    except IsvError:
        return False
