"""Reading votes by district: a tidy table, or the Polish electoral commission's file as published."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

from isv_xai.common.cells import parse_number, read_count, without_totals
from isv_xai.common.files import PathLike
from isv_xai.common.tables import Row, Table, fold, read_table, tidy
from isv_xai.elections.districts import MAX_DISTRICT_SEATS, Election
from isv_xai.elections.names import COMMITTEE, find_list, short_name
from isv_xai.errors import IsvWarning
from isv_xai.games.players import as_names

DISTRICT = ("district", "constituency", "nr okręgu", "numer okręgu", "okręg", "id", "region", "name")
SEATS = ("seats", "mandates", "magnitude", "liczba mandatów", "mandaty")
STATISTIC = re.compile(
    r"((total|valid|invalid|blank|spoilt|spoiled|rejected|registered|eligible|cast|votes|voters|ballots) ?)+"
    r"|sum|turnout|electorate|population|year|date|notes?|comments?|code|(district|constituency) \w+"
)
NO_LIST = {"", "-", "–", "\u2014"}

Votes = dict[str, dict[str, int]]


def read_votes(
    votes: PathLike, seats: PathLike | None = None, *, ignore: Iterable[str] = (), encoding: str | None = None
) -> Election:
    """An election from a table with a row for each district and a column of votes for each list.

    The districts' seats are in a column `seats`, here or in the file `seats`. `ignore` names columns of
    numbers that are not votes.
    """
    table = read_table(votes, encoding, titles=DISTRICT + SEATS)
    source = f"{votes}, line {table.header.line}"
    label = _district_column(table)
    rows = _district_rows(table, label)
    ignored = {label, *(find_list(name, table.header.cells, source) for name in as_names(ignore))}
    columns = _list_columns(table, rows.values(), ignored)
    cast = {
        district: {name: 0 if row[i] in NO_LIST else read_count(table, row, i) for name, i in columns.items()}
        for district, row in rows.items()
    }
    cast = _after_total(votes, cast)
    sizes = _own_seats(table, rows) if seats is None else _seats_from(seats, encoding, table, rows)
    for district, row in rows.items():
        if sizes[district] and not any(cast[district].values()):
            raise table.error(row, f"district {district!r} has seats but no votes. Fill them in.")
    election = replace(Election.from_votes(cast, sizes), source=source)
    _warn_of_sums(votes, election)
    return election


def _district_column(table: Table) -> int:
    if table.column(*DISTRICT) is None and not any(_is_numeric(row[0]) for row in table.rows):
        return 0
    return table.require(*DISTRICT)


def _district_rows(table: Table, label: int) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for row in without_totals(table):
        number = parse_number(row[label])  # so that 1, 01 and 1.0 are one district in both files
        district = str(number) if number is not None and number.denominator == 1 else tidy(row[label])
        if not district:
            raise table.error(row, "this row names no district. Name it, or remove it if it holds totals.")
        if district in rows:
            raise table.error(
                row,
                f"district {district!r} is also on line {rows[district].line}. "
                "Give each district one row, and each list one column.",
            )
        rows[district] = row
    return rows


def _list_columns(table: Table, rows: Iterable[Row], ignored: set[int]) -> dict[str, int]:
    titles = {i: tidy(title) for i, title in enumerate(table.header.cells) if i not in ignored}
    known = set(map(fold, DISTRICT + SEATS))
    chosen = [i for i, title in titles.items() if COMMITTEE.fullmatch(title)] or [
        i
        for i, title in titles.items()
        if fold(title) not in known
        and not STATISTIC.fullmatch(fold(title))
        and _holds_votes([row[i] for row in rows], title, first=i == 0)
    ]
    columns: dict[str, int] = {}
    for i in chosen:
        name = short_name(titles[i])
        if not name or name in columns:
            raise table.error(table.header, f"column {i + 1} has no name of its own. Give it one.")
        columns[name] = i
    if not columns:
        raise table.error(table.header, "no column holds votes. Give each list a column of its own.")
    return columns


def _holds_votes(cells: list[str], title: str, *, first: bool) -> bool:
    filled = [cell for cell in cells if cell not in NO_LIST]
    if not title:
        return bool(filled) and not first  # an untitled first column is the index that data frames write
    if "%" in title or (filled and all(cell.endswith("%") for cell in filled)):
        return False
    return not filled or any(map(_is_numeric, filled))


def _is_numeric(cell: str) -> bool:
    return any(c.isdigit() for c in cell) and not any(c.isalpha() and c not in "eE" for c in cell)


def _after_total(path: PathLike, cast: Votes) -> Votes:
    """Official tables often run: statistics, valid votes, lists. The sum gives them away in any language."""
    names = list(next(iter(cast.values())))
    for place, name in enumerate(names[:-2]):
        lists, totals = names[place + 1 :], [row[name] for row in cast.values()]
        if len(set(totals)) > 2 and totals == [sum(map(row.__getitem__, lists)) for row in cast.values()]:
            message = f"{path}: {name!r} is the sum of the columns after it, so only those are read as lists."
            warnings.warn(message, IsvWarning, stacklevel=3)
            return {district: {title: row[title] for title in lists} for district, row in cast.items()}
    return cast


def _own_seats(table: Table, rows: dict[str, Row]) -> dict[str, int]:
    column = table.column(*SEATS)
    if column is None:
        raise table.error(
            table.header, "no column is named 'seats'. Add one, or give a file that has it with --seats."
        )
    return {district: read_count(table, row, column, MAX_DISTRICT_SEATS) for district, row in rows.items()}


def _seats_from(path: PathLike, encoding: str | None, votes: Table, rows: dict[str, Row]) -> dict[str, int]:
    table = read_table(path, encoding, titles=DISTRICT + SEATS)
    table.require(*SEATS)
    listed = _district_rows(table, _district_column(table))
    for one, its_rows, other, other_rows in ((votes, rows, table, listed), (table, listed, votes, rows)):
        for district, row in its_rows.items():
            if district not in other_rows:
                raise one.error(row, f"district {district!r} is not in {other.path}. Name it alike in both.")
    return _own_seats(table, listed)


def _warn_of_sums(path: PathLike, election: Election) -> None:
    """A row or column of totals under an unfamiliar name would be counted as a district or a list."""
    for names, votes, remedy in (
        (election.districts, election.votes, "remove it"),
        (election.lists, election.votes.T, "leave it out with --ignore"),
    ):
        if len(names) > 2 and votes.shape[1] > 1:
            for name, own in zip(names, votes, strict=True):
                if own.any() and (2 * own == votes.sum(axis=0)).all():
                    message = f"{path}: {name!r} is the sum of the others. If it is a total, {remedy}."
                    warnings.warn(message, IsvWarning, stacklevel=3)
