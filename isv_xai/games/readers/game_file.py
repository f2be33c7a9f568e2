"""Reading a game from JSON."""

import re
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, did_you_mean
from isv_xai.games.forms import from_entries
from isv_xai.games.game import Game, dividends_of, worths_of
from isv_xai.games.players import EntryError, check_players
from isv_xai.games.quotas import whole_total
from isv_xai.games.readers.json_file import Document, Numeral, Pairs, read_json
from isv_xai.games.worths import Number
from isv_xai.tables.cells import parse_number
from isv_xai.tables.reading import tidy

FORMS = ("values", "dividends")
KEYS = ("players", *FORMS, "description")
SHAPE = 'Write {"players": [...], "values": {"a,b": 3, ...}}, or "dividends" in place of "values".'
# A decimal this long was printed from a float, rounding error included.
FLOAT_PRINTOUT = re.compile(r"-?(?=.*\.)[0.]*(\d\.?){15,}([eE][+-]?\d+)?")

Entry = tuple[tuple[str, ...], Number]


def read_game(path: PathLike, encoding: str | None = None) -> Game:
    """Read a game, as `isv-xai divide` does.

    Args:
        path: A JSON file that lists `values` or `dividends`, with a whole number as their total.
        encoding: The text encoding. Default: detected.

    Returns:
        The game.
    """
    document = read_json(path, encoding)
    places = _places(document)
    forms = [form for form in FORMS if form in places]
    if len(forms) != 1:
        raise document.error(f'a game has either "values" or "dividends". {SHAPE}')
    place = places[forms[0]]
    players = _players(document, places["players"]) if "players" in places else None
    entries = _entries(document, place)
    try:
        game = Game(*from_entries(entries, players, dividends=forms[0] == "dividends"))
    except IsvError as error:
        entry = error.entry if isinstance(error, EntryError) else None
        raise document.error(str(error), place, *([] if entry is None else [entry])) from error
    _check_total(document, place, game, entries)
    return game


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


def _players(document: Document, place: int) -> tuple[str, ...]:
    try:
        return check_players(_names(document.root[place][1]))
    except IsvError as error:
        raise document.error(str(error), place) from error


def _entries(document: Document, place: int) -> list[Entry]:
    listed = document.root[place][1]
    if not isinstance(listed, Pairs | list):
        raise document.error(f"this is not a list of coalitions. {SHAPE}", place)
    name = cache(tidy)  # a large table repeats a few names millions of times
    entries = []
    for entry, item in enumerate(listed):
        try:
            coalition, value = item if isinstance(listed, Pairs) else _record(item)
            entries.append((_names(coalition, name), _number(value)))
        except IsvError as error:
            raise document.error(str(error), place, entry) from error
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


def _check_total(document: Document, place: int, game: Game, entries: list[Entry]) -> None:
    given = dividends_of(game)
    try:
        whole_total(Fraction(game.value(game.players)), (given.exact if given else worths_of(game)).tolerance)
    except IsvError as error:
        grand = [] if given else [i for i, (names, _) in enumerate(entries) if len(names) == game.n]
        raise document.error(str(error), place, *grand) from error
