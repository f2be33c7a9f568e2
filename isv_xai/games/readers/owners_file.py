"""Reading a table of objects and their owners."""

import re
import warnings

from isv_xai.common.cells import Roster, says_total
from isv_xai.common.files import PathLike
from isv_xai.common.tables import Table, fold, read_table, tidy
from isv_xai.errors import IsvWarning

OBJECT = ("object", "objects", "item", "name", "id")
OWNERS = ("owners", "owner")
NUMBERED_OWNER = re.compile(r"owners?( ?\d+)?")
WEIGHTS = {"count", "quantity", "amount", "value", "price", "weight"}


def read_owners(path: PathLike, encoding: str | None = None) -> dict[str, list[str]]:
    """{object: its owners} from a CSV file with the columns `object` and `owners`."""
    table = read_table(path, encoding, titles=("object", *OWNERS), ragged=True)
    titles = [fold(title) for title in table.header.cells]
    columns = [i for i, title in enumerate(titles) if NUMBERED_OWNER.fullmatch(title)]
    columns = columns or [table.require(*OWNERS)]
    label = table.require(*OBJECT)
    row_per_owner = [titles[i] for i in columns] == ["owner"]
    _warn_of_weights(table, titles)
    roster, owners = Roster(), dict[str, list[str]]()
    for row in table.rows:
        thing, names = tidy(row[label]), roster.add_listed(table, row, columns)
        if not names and says_total(thing):
            continue
        if not thing:
            raise table.error(row, "this object has no name. Give it one.")
        if not names:
            raise table.error(row, f"{thing!r} has no owner. Name at least one, or remove the row.")
        if thing in owners and not row_per_owner:
            raise table.error(
                row,
                f"{thing!r} is listed twice. Give each object its own name, "
                "or name the column 'owner' if each row adds an owner.",
            )
        owners[thing] = list(dict.fromkeys(owners.get(thing, []) + names))
    return owners


def _warn_of_weights(table: Table, titles: list[str]) -> None:
    for title in sorted(WEIGHTS.intersection(titles)):
        message = f"{table.path}: the column {title!r} is ignored. Each object counts once and equally."
        warnings.warn(message, IsvWarning, stacklevel=3)
