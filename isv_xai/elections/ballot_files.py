"""Reading approval ballots from PrefLib and CSV files, and an election's actual result."""

import os
import warnings
from collections.abc import Iterable
from fractions import Fraction
from numbers import Integral
from pathlib import Path

from isv_xai.common.cells import (
    Roster,
    cell_error,
    parse_number,
    read_amount,
    read_count,
    says_total,
    without_totals,
)
from isv_xai.common.files import PathLike
from isv_xai.common.tables import Row, Table, check_widths, fold, parse_table, read_table, read_text
from isv_xai.elections.ballots import Ballots
from isv_xai.elections.preflib import Tally, is_preflib, parse_preflib
from isv_xai.errors import IsvError, IsvWarning, did_you_mean
from isv_xai.games.players import braces
from isv_xai.games.quotas import largest_remainders

APPROVED = ("approved", "approvals", "approves", "approval")
COUNT = ("count", "voters", "votes", "weight")
LABELS = ("voter", "voter id", "id", "ballot", "ballot id", "name", "timestamp", "comment", "note", "notes")
YES = {"1", "x", "y", "yes", "true", "✓", "✔"}
NO = {"", "0", "-", "n", "no", "false"}
PARTY = ("party", "candidate", "name")
RESULT = ("seats", "votes", "share", "percent")


def read_ballots(
    files: PathLike | Iterable[PathLike], *, categories: int | None = None, encoding: str | None = None
) -> Ballots:
    """Ballots from PrefLib .cat or CSV files, pooled by candidate name.

    In a .cat file with more than two categories, the first `categories` count as approval.
    """
    if categories is not None and (not isinstance(categories, Integral) or categories < 1):
        raise IsvError(f"categories={categories!r} approves nobody. Pass a whole number of at least 1.")
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths:
        raise IsvError("No ballot file was given. Name at least one.")
    roster, pooled, slates, seen = Roster(), Tally(), {}, set()
    for path in paths:
        text = read_text(path, encoding)
        if Path(path).resolve() in seen:
            raise IsvError(f"{path} is given twice, which would count its voters twice. Name it once.")
        seen.add(Path(path).resolve())
        slates[path], tally = (
            parse_preflib(path, text, roster, categories)
            if is_preflib(path, text)
            else _parse_csv(
                parse_table(path, text, titles=APPROVED + COUNT + LABELS[:4], ragged=True), roster
            )
        )
        pooled.update(tally)
    for path, slate in slates.items():
        if slate and (absent := [name for name in roster.names if name not in slate]):
            message = f"{path} does not list {braces(absent)}, so its voters count as not approving them."
            warnings.warn(message, IsvWarning, stacklevel=2)
    try:
        return Ballots.from_approvals(pooled, roster.names)
    except IsvError as error:
        raise IsvError(f"{', '.join(map(str, paths))}: {error}") from error


def read_actual(path: PathLike, ballots: Ballots, seats: int, encoding: str | None = None) -> dict[str, int]:
    """A real result in the file's order, scaled to `seats` by largest remainders."""
    table = read_table(path, encoding, titles=PARTY)
    party, result = table.require(*PARTY), table.require(*RESULT)
    amounts: dict[str, Fraction] = {}
    for row in table.rows:
        near = [name for name in ballots.candidates if _letters(name) == _letters(row[party])]
        name = row[party] if row[party] in near or len(near) != 1 else near[0]
        if name not in ballots.candidates:
            if says_total(name):
                continue
            hint = did_you_mean(name, ballots.candidates) or " Use the ballots' names."
            raise table.error(row, f"the party {name!r} is unknown: it is not on the ballots.{hint}")
        if name in amounts:
            raise table.error(row, f"{name!r} is listed twice. Keep one row.")
        number = Row(row.line, tuple(cell.removesuffix("%").strip() for cell in row.cells))
        amounts[name] = read_amount(table, number, result)
    if not (total := sum(amounts.values())):
        raise IsvError(f"{path} gives every party 0. Fill in {table.header[result]!r}.")
    scaled = largest_remainders([amount * seats / total for amount in amounts.values()])
    return dict(zip(amounts, scaled, strict=True))


def _letters(name: str) -> str:
    return fold(name).replace(" ", "")


def _parse_csv(table: Table, roster: Roster) -> tuple[list[str], Tally]:
    """The candidates that the file has columns for, if any, and its ballots."""
    count, listed = table.column(*COUNT), table.column(*APPROVED)
    rows = without_totals(table, listed)
    columns = {} if listed is not None else _candidate_columns(table, rows, count, roster)
    tally = Tally()
    for row in rows:
        if listed is not None:
            approved = roster.add_listed(table, row, [listed])
        else:
            approved = [name for name, column in columns.items() if _approves(table, row, column)]
        tally[tuple(approved)] += 1 if count is None else read_count(table, row, count)
    return list(columns), tally


def _candidate_columns(table: Table, rows: list[Row], count: int | None, roster: Roster) -> dict[str, int]:
    marked, text = list[int](), list[int]()
    for column, title in enumerate(table.header.cells):
        cells = {row[column].casefold() for row in rows}
        # An untitled first column is the index that data frames write.
        if column == count or fold(title) in (*LABELS, "total") or not (title or (column and cells - {""})):
            continue
        is_text = cells - {""} and not any(c in YES | NO or parse_number(c) is not None for c in cells - {""})
        (text if is_text else marked).append(column)
    if not marked:
        raise table.error(
            table.header,
            "no column holds approvals. Name one 'approved' and list names in it, "
            "or give each candidate a column of 1 and 0.",
        )
    check_widths(table)
    for column in text:
        message = f"{table.path}: the column {table.header[column]!r} holds no 1 or 0, so it is ignored."
        warnings.warn(message, IsvWarning, stacklevel=4)
    columns: dict[str, int] = {}
    for column in marked:
        name = roster.add(table.header[column], table.path, table.header.line)
        if not name or name in columns:
            raise table.error(table.header, f"column {column + 1} has no name of its own. Give it one.")
        columns[name] = column
    return columns


def _approves(table: Table, row: Row, column: int) -> bool:
    mark = row[column].casefold()
    if mark in YES or mark in NO:
        return mark in YES
    number = parse_number(mark.replace(",", "."))
    if number not in (0, 1):
        raise cell_error(table, row, column, "is not a mark. Write 1 or 0, or remove the column.")
    return number == 1
