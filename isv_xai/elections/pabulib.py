"""Pabulib's format for participatory budgets (.pb): the tables META, PROJECTS and VOTES in one file."""

import re
from fractions import Fraction

from isv_xai.common.files import PathLike
from isv_xai.elections.ballots import Tally
from isv_xai.errors import IsvError, warn
from isv_xai.tables.cells import parse_number
from isv_xai.tables.names import Roster
from isv_xai.tables.reading import Row, Table, fold, split_rows

SECTIONS = ("META", "PROJECTS", "VOTES")
START = re.compile(r'\s*"?META"?([;,\t]?)[;,\t ]*\n', re.IGNORECASE)
APPROVAL = ("approval", "choose 1")


def is_pabulib(path: PathLike, text: str) -> bool:
    return str(path).lower().endswith(".pb") or bool(START.match(text))


def parse_pabulib(
    path: PathLike, text: str, roster: Roster, categories: int | None
) -> tuple[list[str], Tally]:
    """The projects' ids, and how many voters chose each set of them. Costs play no part."""
    meta, projects, votes = _sections(path, text)
    facts = {fold(row[0]): row for row in (meta.header, *meta.rows)}
    kind = facts.get("vote type")
    ranked = kind is not None and fold(kind[1]) not in APPROVAL
    if kind is not None and ranked and categories is None:
        raise meta.error(
            kind,
            f"these Pabulib ballots are {kind[1]!r}, not approvals. Say with --categories how many of a "
            "voter's first projects count as approved.",
        )
    names = {
        number: roster.add(number, path, row.line) for number, row in _by_id(projects, "project_id").items()
    }
    vote, points = votes.require("vote"), votes.column("points")
    tally = Tally()
    for row in _by_id(votes, "voter_id").values():
        if any(row.cells[len(votes.header.cells) :]):
            raise votes.error(row, "this row has more cells than its header. Separate projects with commas.")
        chosen = _items(row[vote])
        if unknown := [number for number in chosen if number not in names]:
            raise votes.error(row, f"project {unknown[0]!r} is unknown. List it under PROJECTS.")
        if ranked:
            chosen = chosen[:categories] if points is None else _best(votes, row, chosen, points, categories)
        tally[tuple(dict.fromkeys(names[number] for number in chosen))] += 1
    for key, table in (("num projects", projects), ("num votes", votes)):
        if key in facts and parse_number(facts[key][1]) not in (None, len(table.rows)):
            row = facts[key]
            message = f"{path}, line {row.line}: {row[0]} is {row[1]}, but the file lists {len(table.rows)}."
            warn(f"{message} Check that it is complete.")
    return list(names.values()), tally


def _sections(path: PathLike, text: str) -> list[Table]:
    start = START.match(text)
    delimiter = (start and start[1]) or ";"  # a spreadsheet pads the line with the delimiter that it saves
    sections: dict[str, list[Row]] = {}
    rows: list[Row] = []
    for row in split_rows(path, text, delimiter):
        if row[0].upper() not in SECTIONS or any(row.cells[1:]):
            rows.append(row)
        elif row[0].upper() in sections:
            raise IsvError(f"{path}, line {row.line}: {row[0]} is given twice. Keep one election in a file.")
        else:
            rows = sections[row[0].upper()] = []
    if missing := [name for name in SECTIONS if not sections.get(name)]:
        raise IsvError(f"{path} has no section {missing[0]}. A Pabulib file has META, PROJECTS and VOTES.")
    return [Table(path, delimiter, sections[name][0], tuple(sections[name][1:])) for name in SECTIONS]


def _by_id(table: Table, title: str) -> dict[str, Row]:
    column, rows = table.require(title), dict[str, Row]()
    for row in table.rows:
        if not row[column] or rows.setdefault(row[column], row) is not row:
            raise table.error(row, f"the {title} {row[column]!r} is empty or taken. Give each row its own.")
    return rows


def _items(cell: str) -> list[str]:
    return [item.strip() for item in cell.split(",") if item.strip()]


def _best(table: Table, row: Row, chosen: list[str], column: int, places: int | None) -> list[str]:
    """The projects in the first `places` by points, with those tied for the last. Each needs some points."""
    points: list[Fraction] = [n for n in map(parse_number, _items(row[column])) if n is not None]
    if len(points) != len(chosen):
        raise table.error(row, "the points do not match the projects. Give each project one number.")
    least = min(sorted(points, reverse=True)[:places], default=0)
    return [number for number, given in zip(chosen, points, strict=True) if given >= least and given > 0]
