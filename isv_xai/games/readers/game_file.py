"""Reading a game from JSON."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, did_you_mean
from isv_xai.games.forms import from_entries
from isv_xai.games.game import Game, numbers_of
from isv_xai.games.players import EntryError, check_players
from isv_xai.games.quotas import whole_total
from isv_xai.games.worths import Number
from isv_xai.tables.cells import parse_number
from isv_xai.tables.reading import error_at, read_text, tidy

FORMS = ("values", "dividends")
KEYS = ("players", *FORMS, "description")
SHAPE = 'Write {"players": [...], "values": {"a,b": 3, ...}}, or "dividends" in place of "values".'
# A decimal this long was printed from a float, rounding error included.
FLOAT_PRINTOUT = re.compile(r"-?(?=.*\.)[0.]*(\d\.?){15,}([eE][+-]?\d+)?")
BETWEEN_VALUES = re.compile(r"[\s,:]*")


class Pairs(tuple[tuple[str, Any], ...]):
    """A JSON object as its (key, value) pairs, in the file's order."""


class Numeral(str):
    """A JSON decimal as it was written. Integers are kept as plain text."""

    __slots__ = ()


@dataclass(frozen=True)
class Document:
    """JSON that keeps repeated keys and exact decimals, and can say on which line a value stands."""

    path: PathLike
    text: str
    root: Any

    def error(self, message: str, *route: int) -> IsvError:
        """An error at the value reached by taking the route's entries, one container after another."""
        skip = json.JSONDecoder(parse_int=str, parse_float=Numeral).raw_decode
        offset = self._next(0)
        for entry in route:
            keyed = self.text[offset] == "{"
            offset = self._next(offset + 1)
            for _ in range(2 * entry + 1 if keyed else entry):
                offset = self._next(skip(self.text, offset)[1])
        return error_at(self.path, self.text.count("\n", 0, offset) + 1, message)

    @contextmanager
    def at(self, *route: int) -> Iterator[None]:
        """Give the block's errors the line of this value, or of its entry that an `EntryError` names."""
        try:
            yield
        except IsvError as error:
            if isinstance(error, EntryError) and error.entry is not None:
                route = (*route, error.entry)
            raise self.error(str(error), *route) from error

    def _next(self, offset: int) -> int:
        gap = BETWEEN_VALUES.match(self.text, offset)
        return gap.end() if gap else offset


def read_game(path: PathLike, encoding: str | None = None) -> Game:
    """Read a game, as `isv-xai divide` does.

    Args:
        path: A JSON file that lists `values` or `dividends`, with a whole number as their total.
        encoding: The text encoding. Default: detected.

    Returns:
        The game.
    """
    document = _read_json(path, encoding)
    places = _places(document)
    forms = [form for form in FORMS if form in places]
    if len(forms) != 1:
        raise document.error(f'a game has either "values" or "dividends". {SHAPE}')
    place, by_dividends, players = places[forms[0]], forms[0] == "dividends", None
    if "players" in places:
        with document.at(places["players"]):
            players = check_players(_names(document.root[places["players"]][1]))
    with document.at(place):
        entries = _entries(document.root[place][1])
        game = Game(*from_entries(entries, players, dividends=by_dividends))
    grand = [] if by_dividends else [i for i, (names, _) in enumerate(entries) if len(names) == game.n]
    with document.at(place, *grand):
        whole_total(Fraction(game.value(game.players)), numbers_of(game).tolerance)
    return game


def _read_json(path: PathLike, encoding: str | None) -> Document:
    text = read_text(path, encoding)
    try:
        root = json.loads(
            text, object_pairs_hook=Pairs, parse_int=str, parse_float=Numeral, parse_constant=Numeral
        )
    except json.JSONDecodeError as error:
        raise error_at(path, error.lineno, f"this is not JSON. {_remedy(error)}.") from error
    except RecursionError as error:
        raise IsvError(f"{path} is nested too deeply. Check that it is the right file.") from error
    return Document(path, text, root)


def _remedy(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if after.startswith(("//", "/*", "#")):
        return "Remove the comment"
    if before.endswith(",") and after.startswith(("}", "]")):
        return "Remove the comma after the last item"
    return f"{error.msg.removesuffix(' at')} at column {error.colno}"


def _places(document: Document) -> dict[str, int]:
    if not isinstance(document.root, Pairs):
        raise document.error(f"this is not a game. {SHAPE}")
    places: dict[str, int] = {}
    for place, (written, _) in enumerate(document.root):
        key = written.strip().casefold()
        if key in places:
            raise document.error(f"the key {written!r} appears twice. Merge the two.", place)
        if key not in KEYS and (hint := did_you_mean(key, KEYS)):
            raise document.error(f"the key {written!r} is unknown.{hint}", place)
        places[key] = place
    return places


def _entries(listed: Any) -> list[tuple[tuple[str, ...], Number]]:
    if not isinstance(listed, Pairs | list):
        raise IsvError(f"this is not a list of coalitions. {SHAPE}")
    name = cache(tidy)  # a large table repeats a few names millions of times
    entries = []
    for entry, item in enumerate(listed):
        try:
            coalition, value = item if isinstance(listed, Pairs) else _record(item)
            entries.append((_names(coalition, name), _number(value)))
        except IsvError as error:
            raise EntryError(str(error), entry) from error
    return entries


def _record(item: Any) -> tuple[Any, Any]:
    fields = dict(item) if isinstance(item, Pairs) else {}
    numbers = [fields[key] for key in ("value", "dividend") if key in fields]
    if "coalition" not in fields or len(numbers) != 1 or len(fields) != len(item):
        raise IsvError('this is not an entry. Write {"coalition": ["a", "b"], "value": 3}.')
    return fields["coalition"], numbers[0]


def _names(listed: Any, name: Callable[[str], str] = tidy) -> tuple[str, ...]:
    if isinstance(listed, str):
        return tuple(filter(None, map(name, listed.split(","))))
    if not isinstance(listed, list) or not all(isinstance(item, str) and item.strip() for item in listed):
        raise IsvError('this is not a list of names. Write ["a", "b"].')
    return tuple(map(name, listed))


def _number(value: Any) -> Number:
    if isinstance(value, str) and value.isdecimal() and len(value) < 60:
        return int(value)
    number = parse_number(value) if isinstance(value, str) else None
    if number is None:
        shown = repr(value[:40]) if isinstance(value, str) else "this value"
        raise IsvError(f'{shown} is not a finite number of at most 60 digits. Write 3, 2.5 or "1/3".')
    return float(number) if isinstance(value, Numeral) and FLOAT_PRINTOUT.fullmatch(value) else number
