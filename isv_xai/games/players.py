"""Players' names, and coalitions given by name."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import chain
from typing import Any

from isv_xai.errors import IsvError, did_you_mean

Player = Any  # any hashable name
Members = tuple[int, ...]  # players' positions, ascending


class EntryError(IsvError):
    """A fault in one of several entries. A file reader turns its position into a line."""

    def __init__(self, message: str, entry: int | None = None) -> None:
        super().__init__(message)
        self.entry = entry


def as_names(coalition: object) -> Sequence[Player]:
    """A lone name is a coalition of one. Sets are sorted, as their order changes from run to run."""
    if isinstance(coalition, (tuple, list)):
        return coalition
    if isinstance(coalition, str | bytes) or not isinstance(coalition, Iterable):
        return (coalition,)
    if isinstance(coalition, set | frozenset):
        try:
            return sorted(coalition)
        except TypeError:
            return sorted(coalition, key=repr)
    return tuple(coalition)


def check_players(players: object) -> tuple[Player, ...]:
    if isinstance(players, str | bytes) or not isinstance(players, Iterable):
        raise IsvError(f"players={players!r} is not a list of names. Pass one, such as ['a', 'b'].")
    names = tuple(as_names(players))
    if not names:
        raise IsvError("The game has no players. Name at least one.")
    name, count = _count_names(names).most_common(1)[0]
    if count > 1:
        raise IsvError(f"The player {name!r} is listed {count} times. Give each player its own name.")
    return names


def first_appearances(coalitions: Iterable[Sequence[Player]]) -> tuple[Player, ...]:
    """The players that the coalitions name, in order of first appearance."""
    return check_players(list(_count_names(chain.from_iterable(coalitions))))


def _count_names(names: Iterable[Player]) -> Counter[Player]:
    try:
        return Counter(names)
    except TypeError as error:
        raise IsvError(f"A player's name is an {error}. Use strings or numbers.") from error


def to_group(names: Sequence[Player], positions: Mapping[Player, int], entry: int | None = None) -> Members:
    try:
        group = tuple(sorted(map(positions.__getitem__, names)))
    except (KeyError, TypeError):
        stranger = next(name for name in names if name not in list(positions))
        hint = did_you_mean(str(stranger), map(str, positions))
        raise EntryError(f"{stranger!r} is not one of the players.{hint or ' List it.'}", entry) from None
    if len(set(group)) < len(group):
        raise EntryError(f"The coalition {braces(names)} names a player twice. Name each once.", entry)
    return group


def braces(names: Iterable[Player]) -> str:
    """A coalition as it is written in messages."""
    listed = [str(name) for name in (as_names(names) if isinstance(names, Set) else names)]
    shown = listed if len(listed) <= 12 else [*listed[:10], f"and {len(listed) - 10} more"]
    return "{" + ", ".join(shown) + "}"
