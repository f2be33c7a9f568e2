"""Approval ballots in a table: lists of names, a grid of marks, or a row for each voter and party."""

import re
from collections.abc import Sequence

from isv_xai.elections.ballots import Tally
from isv_xai.tables.cells import holds_marks, is_marked, is_numeric, mark_columns, read_count, without_totals
from isv_xai.tables.names import Roster, name_key
from isv_xai.tables.reading import Row, Table, check_widths, fold
from isv_xai.tables.vocabulary import PARTY, says_total

APPROVED = ("approved", "approvals", "approves", "approval")
NUMBERED = re.compile(r"(approved|approval|choice|party|candidate|vote) ?\d+")
CHOICE = (*PARTY, "choice", "option", "answer")
COUNT = ("count", "voters", "votes", "weight")
VOTER = ("voter", "voter id", "ballot", "ballot id", "respondent", "respondent id", "id", "name")
LABELS = (*map(fold, VOTER), "timestamp", "comment", "note", "notes", "total")
TITLES = (*APPROVED, *COUNT, *VOTER[:-1], "party", "candidate")


def parse_ballot_table(table: Table, roster: Roster, ignored: set[str]) -> tuple[list[str], Tally]:
    """The candidates that the table has a line of marks for, if any, and its ballots."""
    titles = [fold(title) for title in table.header.cells]
    count, party = table.column(*COUNT), table.column(*CHOICE)
    skipped = {i for i, title in enumerate(titles) if i == count or title in LABELS or title in ignored}
    marks = [i for i in range(len(titles)) if i not in skipped and holds_marks(table.rows, i)]
    if party in skipped or (party in marks and len(marks) > 1):
        party = None
    listed = table.column(*APPROVED)
    if listed is not None and (party is None or listed not in marks):
        return [], _lists(table, [listed], skipped, roster)
    numbered = [i for i, title in enumerate(titles) if NUMBERED.fullmatch(title) and i not in skipped]
    if numbered and not set(numbered) & set(marks):
        return [], _lists(table, numbered, skipped, roster)
    marks = [listed] if listed is not None else [i for i in marks if i != party]
    if party is not None and len(marks) < 2:
        return [], _lists(table, [party], skipped, roster, marks[0] if marks else None)
    if party == 0 and table.column(*VOTER) is None and len({row[0] for row in table.rows}) == len(table.rows):
        return _row_per_party(table, skipped, roster)
    return _column_per_party(table, skipped, roster)


def _lists(
    table: Table, columns: list[int], skipped: set[int], roster: Roster, mark: int | None = None
) -> Tally:
    rows = without_totals(table, columns[0])
    single = len(columns) > 1 or fold(table.header[columns[0]]) in CHOICE
    listed = roster.add_listed(table, rows, columns, single=single)
    count, voters = table.column(*COUNT), _voters(table, rows, listed, [*columns, mark])
    for column, title in enumerate(table.header.cells):
        if title and column not in (*columns, *skipped, mark):
            _warn_of_ignored_column(table, rows, listed, column)
    if mark is None and count is not None and len(voters) < len(rows) and holds_marks(rows, count):
        chosen = [read_count(table, row, count) for row in rows]
        if max(chosen) == 1:  # each voter's votes for each party
            mark, count = count, None
    tally = Tally()
    for places in voters:
        counts = {1 if count is None else read_count(table, rows[i], count) for i in places}
        if len(counts) > 1:
            raise table.error(rows[places[-1]], "this ballot's rows differ in their count. Give them one.")
        approved = (listed[i] for i in places if mark is None or is_marked(table, rows[i], mark))
        tally[tuple(dict.fromkeys(name for names in approved for name in names))] += counts.pop()
    return tally


def _warn_of_ignored_column(table: Table, rows: list[Row], listed: list[list[str]], column: int) -> None:
    """Warn of an ignored column that may count the voters, or tell which rows are one voter's."""
    cells, ignored = [row[column] for row in rows], f"the column {table.header[column]!r} is ignored"
    is_serial = any(cells == [str(first + i) for i in range(len(rows))] for first in (0, 1))
    one_each = all(len(names) < 2 for names in listed)
    pairs = set(zip(cells, map(tuple, listed), strict=True))
    if one_each and table.column(*VOTER) is None and all(cells) and len(set(cells)) < len(pairs) == len(rows):
        table.warn(f"{ignored}. If it tells whose row this is, name it 'voter'; if how many, 'count'.")
    elif table.column(*COUNT) is None and all(map(is_numeric, cells)) and not is_serial:
        table.warn(f"{ignored}. If it counts voters, name it 'count'; if it holds marks, write 1 or 0.")


def _voters(
    table: Table, rows: list[Row], listed: list[list[str]], answers: Sequence[int | None]
) -> list[list[int]]:
    """The rows of each ballot. Where every row names one party, those of one voter belong together."""
    voter, apart = table.column(*VOTER), [[i] for i in range(len(rows))]
    if voter is None:
        return apart
    groups: dict[str | int, list[int]] = {}
    for i, row in enumerate(rows):
        groups.setdefault(name_key(row[voter]) or i, []).append(i)
    repeated = [places for places in groups.values() if len(places) > 1]
    if any(not row[voter] for row in rows) and any(row[voter] for row in rows) and max(map(len, listed)) < 2:
        table.warn(f"each row with nothing under {table.header[voter]!r} counts as a voter of its own.")
    if not repeated:
        return apart
    twice = any(len({tuple(listed[i]) for i in places}) < len(places) for places in repeated)
    if twice or any(len(names) > 1 for names in listed):
        table.warn(f"{rows[repeated[0][0]][voter]!r} has several rows, and each counts as a ballot.")
        return apart
    for column, title in enumerate(table.header.cells):
        if title and column not in answers and fold(title) not in (*COUNT, *LABELS):
            for places in (p for p in repeated if len({rows[i][column] for i in p}) > 1):
                name = rows[places[0]][voter]
                table.warn(f"the rows of {name!r} count as one ballot, though they differ in {title!r}.")
                break
    return list(groups.values())


def _column_per_party(table: Table, skipped: set[int], roster: Roster) -> tuple[list[str], Tally]:
    rows, count = without_totals(table), table.column(*COUNT)
    marked = mark_columns(table, rows, skipped)
    if not marked:
        raise table.error(
            table.header,
            "no column holds approvals. Name one 'approved' and list names in it, "
            "or give each candidate a column of 1 and 0.",
        )
    check_widths(table)
    if not table.header[0] and 0 not in marked and len(marked) > len(rows) and not is_numeric(rows[0][0]):
        table.warn("rows are read as voters and columns as parties. If not so, title column 1 'party'.")
    columns, tally = roster.add_titles(table, marked), Tally()
    for row in rows:
        approved = tuple(name for name, column in columns.items() if is_marked(table, row, column))
        tally[approved] += 1 if count is None else read_count(table, row, count)
    return list(columns), tally


def _row_per_party(table: Table, skipped: set[int], roster: Roster) -> tuple[list[str], Tally]:
    check_widths(table)
    rows = [row for row in table.rows if fold(row[0]) not in (*COUNT, "total")]
    counts = next((row for row in table.rows if fold(row[0]) in COUNT), None)
    names, tally = [roster.add(row[0], table.path, row.line) for row in rows], Tally()
    totals = (i for i, title in enumerate(table.header.cells) if says_total(title))
    for column in mark_columns(table, rows, {0, *skipped, *totals}):
        approved = tuple(name for name, row in zip(names, rows, strict=True) if is_marked(table, row, column))
        tally[approved] += 1 if counts is None else read_count(table, counts, column)
    return names, tally
