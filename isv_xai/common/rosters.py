"""Names in a table: one spelling for each, and several to a cell."""

import re
import warnings
from collections.abc import Sequence

from isv_xai.common.files import PathLike
from isv_xai.common.tables import Row, Table, tidy
from isv_xai.errors import IsvWarning

SEPARATOR = re.compile(r"[;|\t\n]")


class Roster:
    """Names in order of first appearance. Spellings that differ only in capitals are one name."""

    def __init__(self) -> None:
        self._by_key: dict[str, str] = {}
        self._by_spelling: dict[str, str] = {}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._by_key.values())

    def add(self, spelling: str, path: PathLike, line: int) -> str:
        if spelling not in self._by_spelling:
            name = tidy(spelling)
            first = self._by_spelling[spelling] = self._by_key.setdefault(name.casefold(), name)
            if first != name:
                warnings.warn(
                    f"{path}, line {line}: {name!r} is read as {first!r}.", IsvWarning, stacklevel=2
                )
        return self._by_spelling[spelling]

    def add_titles(self, table: Table, columns: Sequence[int]) -> dict[str, int]:
        """{name: column} for columns that are each titled by a name."""
        named: dict[str, int] = {}
        for column in columns:
            name = self.add(table.header[column], table.path, table.header.line)
            if not name or name in named:
                raise table.error(table.header, f"column {column + 1} has no name of its own. Give it one.")
            named[name] = column
        return named

    def add_listed(
        self, table: Table, rows: Sequence[Row], columns: Sequence[int], *, single: bool = False
    ) -> list[list[str]]:
        """For each row, the names listed in these columns.

        Commas separate names only if nothing else does, and a cell is not meant to hold a `single` name.
        Otherwise they belong to the name, as in "Lee, Ann", unless one side is a name elsewhere.
        """
        listed = [_parts(table, row, columns) for row in rows]
        separated = single or any(len(parts) > 1 for parts in listed)
        alone = {_key(part) for parts in listed for part in parts if "," not in part}
        readings: dict[str, list[str]] = {}
        for row, parts in zip(rows, listed, strict=True):
            for part in (part for part in parts if part not in readings):
                pieces = [piece.strip() for piece in part.split(",") if piece.strip()]
                if separated and len(pieces) > 1:
                    known = [_key(piece) in alone for piece in pieces]
                    if not any(known):
                        pieces = [part]
                    elif not all(known):
                        message = f"{table.path}, line {row.line}: {part!r} is read as {len(pieces)} names."
                        warnings.warn(f"{message} If it is one, drop the comma.", IsvWarning, stacklevel=2)
                readings[part] = [self.add(piece, table.path, row.line) for piece in pieces]
        return [list(dict.fromkeys(name for part in parts for name in readings[part])) for parts in listed]


def _key(name: str) -> str:
    return tidy(name).casefold()


def _parts(table: Table, row: Row, columns: Sequence[int]) -> list[str]:
    """The columns' cells, and those past the header's end if one is the last, cut at all but commas."""
    width = len(table.header.cells)
    spill = row.cells[width:]
    cells = [*(row[column] for column in columns), *spill]
    if any(spill) and width - 1 not in columns:
        raise table.error(row, "this row has more cells than the header. Separate names with semicolons.")
    if any(spill) and table.delimiter == "," and any(map(SEPARATOR.search, cells)):
        raise table.error(
            row, "commas may separate these names or belong to them. Put the whole list in quotes."
        )
    return [part.strip() for cell in cells for part in SEPARATOR.split(cell) if part.strip()]
