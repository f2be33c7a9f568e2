"""What a table's cells hold: numbers, totals of them, and marks such as 1 or 0, yes or no."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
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
YES = {"1", "x", "y", "yes", "true", "✓", "✔", "☑", "ja", "oui", "sí", "si", "sì", "sim", "tak"}
YES |= {"wahr", "vrai", "verdadero", "vero", "waar", "prawda"}  # TRUE, as Excel translates it
NO = {"", "0", "-", "–", "n", "no", "false", "☐", "nein", "nee", "nej", "non", "não", "nie"}
NO |= {"falsch", "faux", "falso", "onwaar", "fałsz"}

Cell = tuple[Row, int]  # a row, and a column of it


def parse_number(text: str) -> Fraction | None:
    """12, 1.5, 2e3 or 1/3, exactly; None for anything else."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    return Fraction(text) if PLAIN.fullmatch(text) else None


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, well written or not. A failed formula counts as one."""
    digits = any(c.isdigit() for c in cell) and not any(c.isalpha() and c not in "eE" for c in cell)
    return digits or bool(FAILED_FORMULA.fullmatch(cell))


def read_amount(table: Table, row: Row, column: int) -> Fraction:
    """A cell's number, which may not be negative and may have thousands marks or a decimal comma."""
    amount = _parse_amount(table, row, column, whole=False)
    if isinstance(amount, str):
        raise cell_error(table, row, column, amount)
    return amount


def read_count(table: Table, row: Row, column: int, most: int = MAX_COUNT) -> int:
    """A cell's number of votes, voters or seats."""
    count = _parse_count(table, row, column, most)
    if isinstance(count, str):
        raise cell_error(table, row, column, count)
    return count


def sum_counts(table: Table, cells: Iterable[Cell]) -> int | None:
    """The sum of these cells, or None if one of them holds no count."""
    total = 0
    for row, column in cells:
        count = _parse_count(table, row, column, MAX_COUNT)
        if isinstance(count, str):
            return None
        total += count
    return total


def _parse_amount(table: Table, row: Row, column: int, *, whole: bool) -> Fraction | str:
    """A cell's number, or what is wrong with it."""
    text = unicodedata.normalize("NFKC", row[column])
    if grouped := GROUPED.fullmatch(text):
        mark = grouped["mark"]
        if mark in ",." and text.count(mark) == 1 and not _marks_thousands(table, column, mark, whole):
            return "could have a thousands mark or decimals. Write it without."
        text = text.replace(mark, "")
    elif table.delimiter != ",":
        text = text.replace(",", ".")
    number = parse_number(text)
    if number is None:
        return "is not a number. Write digits only."
    return "is negative. Write 0 or more." if number < 0 else number


def _parse_count(table: Table, row: Row, column: int, most: int) -> int | str:
    """A cell's whole number, or what is wrong with it."""
    text = row[column]
    plain = text.isdecimal() and len(text) < 20  # most cells are, and int is far quicker than Fraction
    number = int(text) if plain else _parse_amount(table, row, column, whole=True)
    if isinstance(number, str):
        return number
    if number.denominator != 1:
        return "is not a whole number. Write a count, not a share."
    return f"is past the limit of {most:,}. Check the column." if number > most else int(number)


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
    """The table's rows without its total row, which must add up.

    The column `names` holds parties, so there only the word "total" itself marks a total row.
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
    added = sum_counts(table, [(row, column) for row in rows if row[column]])
    return bool(added) and added == sum_counts(table, [(total, column)])


def _mark(cell: str) -> bool | None:
    text = cell.casefold()
    if text in YES or text in NO:
        return text in YES
    number = parse_number(text.replace(",", "."))
    return number == 1 if number in (0, 1) else None


def is_marked(table: Table, row: Row, column: int) -> bool:
    """Whether a cell says yes. One that says neither yes nor no is an error."""
    mark = _mark(row[column])
    if mark is None:
        raise cell_error(table, row, column, "is not a mark. Write 1 or 0, or remove the column.")
    return mark


def holds_marks(rows: Sequence[Row], column: int) -> bool:
    """Whether most of what is written in the column is marks."""
    cells = Counter(row[column] for row in rows if row[column])
    return 2 * sum(count for cell, count in cells.items() if _mark(cell) is not None) > cells.total()


def mark_columns(table: Table, rows: Sequence[Row], skipped: Collection[int]) -> list[int]:
    """The columns that should hold marks. If there are any, columns of text are named in a warning."""
    marked, text = list[int](), list[int]()
    for column, title in enumerate(table.header.cells):
        cells = {row[column] for row in rows} - {""}
        # An untitled first column is the index that data frames write.
        if column in skipped or not (title or (column and cells)):
            continue
        is_text = cells and all(_mark(cell) is None and parse_number(cell) is None for cell in cells)
        (text if is_text else marked).append(column)
    for column in text if marked else ():
        table.warn(f"the column {table.header[column]!r} holds no 1 or 0, so it is ignored.")
    return marked
