"""Finding a list by a name short enough to type."""

import re
from collections.abc import Sequence

from isv_xai.errors import IsvError, did_you_mean
from isv_xai.tables.reading import fold, tidy

# The Polish electoral commission's column titles: a legal form, the name, and in some years a file number.
COMMITTEE = re.compile(
    r"(?:koalicyjny )?komitet wyborczy(?: wyborc[oó]w)? (?P<name>.+?)(?: - ZPOW\S*)?", re.IGNORECASE
)


def short_name(title: str) -> str:
    committee = COMMITTEE.fullmatch(title)
    return committee["name"] if committee else title


def find_list(name: str, lists: Sequence[str], source: str) -> int:
    """The list with this name; failing that, with these first initials; failing that, with these words."""
    wanted = fold(short_name(tidy(str(name))))
    folded = [fold(str(title)) for title in lists]
    for fits in (
        [title == name for title in lists],
        [title == wanted for title in folded],
        [
            len(wanted) > 1 and "".join(word[0] for word in title.split()).startswith(wanted)
            for title in folded
        ],
        [f" {wanted} " in f" {title} " for title in folded],
    ):
        found = [position for position, fit in enumerate(fits) if fit]
        if len(found) == 1:
            return found[0]
        if found:
            rivals = " or ".join(repr(lists[position]) for position in found)
            raise IsvError(f"{source}: the party {name!r} could be {rivals}. Write more of its name.")
    hint = did_you_mean(str(name), map(str, lists)) or f" The lists are {', '.join(map(repr, lists))}."
    raise IsvError(f"{source}: the party {name!r} is unknown.{hint}")
