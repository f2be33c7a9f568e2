"""Where a table keeps each list's votes in each district: in columns, in rows, or in a row for each pair."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from isv_xai.common.files import PathLike
from isv_xai.tables.cells import Cell, is_numeric, parse_number, sum_counts, without_totals
from isv_xai.tables.names import Roster
from isv_xai.tables.reading import Row, Table, check_widths, fold, read_table, tidy
from isv_xai.tables.vocabulary import PARTY, SEATS, VOTES, NameKind, classify_name, says_total

DISTRICT: tuple[str, ...] = ("district", "constituency", "nr okręgu", "numer okręgu", "okręg", "id", "region")
DISTRICT += ("name", "wahlkreis", "circonscription", "circunscripción", "circoscrizione", "kieskring")
TITLES = (*DISTRICT, *SEATS, "party")
NO_LIST = {"", "-", "–", "\u2014"}

Cells = dict[str, Cell]  # by district


@dataclass(frozen=True)
class VoteLayout:
    """The cells of a table that hold each list's votes and each district's seats."""

    table: Table
    districts: dict[str, Row]  # where each is first named
    series: list[tuple[str, Cells]]  # titles and cells of whatever may be a list
    seats: list[Cells]  # empty if the table gives none; several if it repeats them for each list
    wide: bool = False  # each series is a column


def read_layout(path: PathLike, encoding: str | None) -> VoteLayout:
    """Read a table of votes, and find out whether lists are its columns, its rows or values in a column."""
    table = _without_footnotes(read_table(path, encoding, titles=TITLES, ragged=True))
    check_widths(table)
    party = table.column(*PARTY)
    label = next((i for i in _titled(table, DISTRICT) if fold(table.header[i]) not in ("id", "name")), None)
    if party is not None and label is None and _is_transposed(table, party):
        return _row_per_list(table, party)
    if party is None and not _titled(table, SEATS) and any(_says_seats(row[0]) for row in table.rows):
        return _row_per_list(table, 0)
    label = _district_column(table) if label is None else label
    if long := _long_columns(table, label, party):
        return _row_per_pair(table, label, *long)
    return _column_per_list(table)


def _without_footnotes(table: Table) -> Table:
    """The table less closing lines of one cell, such as "Source: the returning officer"."""
    rows = list(table.rows)
    while len(rows) > 1 and " " in rows[-1][0] and not any(rows[-1].cells[1:]):
        note = rows.pop()
        table.warn(f"{note[0][:40]!r} on line {note.line} is taken for a note, and is left out.")
    return replace(table, rows=tuple(rows))


def _district_column(table: Table) -> int:
    if table.column(*DISTRICT) is not None:
        return table.require(*DISTRICT)
    first = next((i for i in range(len(table.header.cells)) if any(row[i] for row in table.rows)), 0)
    return table.require(*DISTRICT) if any(is_numeric(row[first]) for row in table.rows) else first


def _district_rows(table: Table) -> dict[str, Row]:
    """The rows of a table that has one for each district."""
    label, rows = _district_column(table), dict[str, Row]()
    for row in without_totals(table):
        district = _district(table, row, row[label])
        if district in rows:
            raise table.error(
                row,
                f"district {district!r} is also on line {rows[district].line}. Give each district one row, "
                "or name the columns 'party' and 'votes' if each list has a row.",
            )
        rows[district] = row
    return rows


def _titled(table: Table, names: Collection[str]) -> list[int]:
    return [i for name in names if (i := table.column(name)) is not None]


def _says_seats(cell: str) -> bool:
    return fold(cell) in SEATS


def _district(table: Table, row: Row, cell: str) -> str:
    if not cell:
        raise table.error(row, "this row names no district. Name it, or remove it if it holds totals.")
    number = parse_number(cell)  # so that 1, 01 and 1.0 are one district in both files
    return str(number) if number is not None and number.denominator == 1 else tidy(cell)


def _column_per_list(table: Table) -> VoteLayout:
    rows, label, seats = _district_rows(table), _district_column(table), table.column(*SEATS)
    columns = [{district: (row, i) for district, row in rows.items()} for i in range(len(table.header.cells))]
    known = set(map(fold, DISTRICT + SEATS))
    series = [
        (tidy(title), columns[i])
        for i, title in enumerate(table.header.cells)
        # An untitled first column is the index that data frames write.
        if i != label and fold(title) not in known and (title or i)
    ]
    return VoteLayout(table, rows, series, [] if seats is None else [columns[seats]], wide=True)


def _is_transposed(table: Table, party: int) -> bool:
    """Whether each list has one row, and no column of text before it names districts."""
    names = [row[party] for row in table.rows]
    before = (row[i] for row in table.rows for i in range(party))
    return len(set(names)) == len(names) and all(not cell or is_numeric(cell) for cell in before)


def _row_per_list(table: Table, party: int) -> VoteLayout:
    columns: dict[str, int] = {}
    sized = [row for row in table.rows if _says_seats(row[party])]
    for i, title in enumerate(table.header.cells):
        # Numbers before the names are the lists' own, unless they have seats or nothing follows the names.
        if i == party or (i < party < len(table.header.cells) - 1 and not any(row[i] for row in sized)):
            continue
        counts = [row[i] for row in table.rows if is_numeric(row[i]) and not row[i].endswith("%")]
        if not counts or "%" in title or _says_seats(title):
            continue
        if not title or columns.setdefault(_district(table, table.header, title), i) != i:
            raise table.error(table.header, f"column {i + 1} has no name of its own. Give it one.")
    series, seats = list[tuple[str, Cells]](), list[Cells]()
    for row in table.rows:
        cells = {district: (row, i) for district, i in columns.items()}
        if _says_seats(row[party]):
            seats.append(cells)
        else:
            series.append((_list_name(table, row, party), cells))
    return _without_totals(VoteLayout(table, dict.fromkeys(columns, table.header), series, seats))


def _list_name(table: Table, row: Row, party: int) -> str:
    if not row[party]:
        raise table.error(row, "this row names no party. Name it, or remove it if it holds totals.")
    return tidy(row[party])


def _long_columns(table: Table, label: int, party: int | None) -> tuple[int, int] | None:
    """The columns of parties and of votes, if districts have several rows.

    Without familiar titles, they are the only text and the only count that vary within a district.
    """
    groups: dict[str, list[Row]] = {}
    for district, row in zip(_filled_down(table, label), table.rows, strict=True):
        groups.setdefault(district, []).append(row)
    if party is not None and (votes := table.column(*VOTES)) is not None:
        # With one row a district and further columns, these two may be a wide table's winner and total.
        rest = set(range(len(table.header.cells))) - {label, party, votes, table.column(*SEATS)}
        if len(groups) < len(table.rows) or not rest:
            return party, votes
    if 3 * len(groups) > 2 * len(table.rows) and (party is None or len(groups) == len(table.rows)):
        return None
    varying = [
        i
        for i, title in enumerate(table.header.cells)
        if title and i != label and any(len({row[i] for row in rows} - {""}) > 1 for rows in groups.values())
    ]
    numbers = [i for i in varying if any(is_numeric(row[i]) for row in table.rows)]
    texts = [party] if party is not None else [i for i in varying if i not in numbers]
    counts = _titled(table, VOTES)[:1] or [
        i
        for i in numbers
        if i not in texts and "%" not in table.header[i] and not _says_seats(table.header[i])
    ]
    return (texts[0], counts[0]) if len(texts) == len(counts) == 1 else None


def _filled_down(table: Table, column: int) -> list[str]:
    """Merged cells and pivot tables name a district only on its first row."""
    names = [""]
    for row in table.rows:
        names.append(row[column] or names[-1])
    return names[1:]


def _row_per_pair(table: Table, label: int, party: int, votes: int) -> VoteLayout:
    roster, districts, series = Roster(), dict[str, Row](), dict[str, Cells]()
    places, sizes, seats = Roster(), table.column(*SEATS), dict[str, Cells]()
    for written, row in zip(_filled_down(table, label), table.rows, strict=True):
        district = places.add(_district(table, row, written), table.path, row.line)
        districts.setdefault(district, row)
        name = "Total" if says_total(district) and not row[party] else _list_name(table, row, party)
        name = roster.add(name, table.path, row.line)
        first, _ = series.setdefault(name, {}).setdefault(district, (row, votes))
        if first is not row:
            raise table.error(
                row, f"{name!r} in district {district!r} is also on line {first.line}. Give it one row."
            )
        if sizes is not None:
            seats.setdefault(name, {})[district] = row, sizes
    seats |= {name: series.pop(name) for name in list(series) if _says_seats(name)}
    return _without_totals(VoteLayout(table, districts, list(series.items()), list(seats.values())))


def _without_totals(layout: VoteLayout) -> VoteLayout:
    """The layout less a district that calls itself the total of the others, and is."""
    totals = [name for name in layout.districts if says_total(name) or fold(name) in VOTES]
    districts = {name: row for name, row in layout.districts.items() if name not in totals}
    if not districts:
        raise layout.table.error(layout.table.header, "no column names districts. Add one, named 'district'.")
    lists = [
        cells for title, cells in layout.series if totals and classify_name(title) is not NameKind.NOBODY
    ]
    added = [_sum(layout.table, cells, list(districts)) or 0 for cells in lists]
    for total in totals:
        stated = [_sum(layout.table, cells, [total]) for _, cells in layout.series]
        if not any(count and count in (*added, sum(added)) for count in stated):
            raise layout.table.error(
                layout.districts[total],
                f"{total!r} is called a total, but the others do not add up to it. Rename or remove it.",
            )
    series = [(title, {d: cells[d] for d in districts if d in cells}) for title, cells in layout.series]
    return VoteLayout(layout.table, districts, [pair for pair in series if pair[1]], layout.seats)


def _sum(table: Table, cells: Cells, districts: Sequence[str]) -> int | None:
    return sum_counts(table, filled_cells(cells[district] for district in districts if district in cells))


def filled_cells(cells: Iterable[Cell]) -> list[Cell]:
    """The cells that hold something other than a mark for "no list here"."""
    return [(row, column) for row, column in cells if row[column] not in NO_LIST]
