"""Columns of ticks: 1 or 0, yes or no."""

from collections import Counter
from collections.abc import Collection, Sequence

from isv_xai.tables.cells import cell_error, parse_number
from isv_xai.tables.reading import Row, Table

YES = {"1", "x", "y", "yes", "true", "✓", "✔", "☑", "ja", "oui", "sí", "si", "sì", "sim", "tak"}
YES |= {"wahr", "vrai", "verdadero", "vero", "waar", "prawda"}  # TRUE, as Excel translates it
NO = {"", "0", "-", "–", "n", "no", "false", "☐", "nein", "nee", "nej", "non", "não", "nie"}
NO |= {"falsch", "faux", "falso", "onwaar", "fałsz"}


def _mark(cell: str) -> bool | None:
    text = cell.casefold()
    if text in YES or text in NO:
        return text in YES
    number = parse_number(text.replace(",", "."))
    return number == 1 if number in (0, 1) else None


def is_marked(table: Table, row: Row, column: int) -> bool:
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
