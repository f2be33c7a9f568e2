"""A cooperative game with named players."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.games.forms import Dividends, Function, Listed, from_entries, from_list
from isv_xai.games.players import Player, as_names, check_players, to_group
from isv_xai.games.worths import Number, Worths, check_enumerable


@dataclass(frozen=True, eq=False, repr=False)
class Game:
    """Players and the worth of each coalition. The players' order breaks ties.

    Build one with `from_function`, `from_table` or `from_dividends`. Nothing is enumerated until a
    result needs it, so a game may have any number of players.
    """

    players: tuple[Player, ...]
    _form: Function | Listed | Dividends

    @classmethod
    def from_function(cls, players: Iterable[Player], worth: Callable[[frozenset[Player]], Any]) -> "Game":
        """A game whose `worth` is asked about frozensets of names."""
        if not callable(worth):
            raise IsvError(f"{worth!r:.40} is not a function. Pass the players first, then the function.")
        names = check_players(players)
        return cls(names, Function(names, worth))

    @classmethod
    def from_table(
        cls, values: Mapping[Any, Any] | Iterable[Any], players: Iterable[Player] | None = None
    ) -> "Game":
        """A game from {coalition: worth} for every coalition, or from 2ⁿ worths where player i is bit i."""
        if isinstance(values, Mapping):
            return cls(*from_entries(values.items(), players, dividends=False))
        if players is None or not isinstance(values, Iterable):
            raise IsvError("A table is {coalition: worth}, or a list of 2^n worths with players=[...].")
        names = check_players(players)
        check_enumerable(len(names))
        listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
        if len(listed) != 1 << len(names):
            raise IsvError(
                f"{len(names)} players have {1 << len(names)} coalitions, but the table has {len(listed)} "
                "worths. List one for each, starting with the empty coalition."
            )
        return cls(names, from_list(listed, names))

    @classmethod
    def from_dividends(cls, dividends: Mapping[Any, Any], players: Iterable[Player] | None = None) -> "Game":
        """A game from {coalition: Harsanyi dividend}; coalitions left out have none."""
        if not isinstance(dividends, Mapping):
            raise IsvError("Dividends are a mapping. Pass one such as {('a', 'b'): 2}.")
        return cls(*from_entries(dividends.items(), players, dividends=True))

    @property
    def n(self) -> int:
        return len(self.players)

    def value(self, coalition: Iterable[Player]) -> Number:
        """The worth of a coalition given by names."""
        return self._form.value(to_group(as_names(coalition), self._positions))

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        """The worths of coalitions given as a boolean array of shape (B, n)."""
        coalitions = np.asarray(coalitions)
        if coalitions.ndim != 2 or coalitions.shape[1] != self.n or coalitions.dtype.kind not in "biuf":
            raise IsvError(
                f"A game is called on a boolean array of shape (B, {self.n}). For names, use game.value()."
            )
        return self._form.values(coalitions.astype(bool, copy=False))

    def __repr__(self) -> str:
        return f"Game(players={self.players!r})" if self.n <= 12 else f"Game({self.n} players)"

    @cached_property
    def _positions(self) -> dict[Player, int]:
        return {name: position for position, name in enumerate(self.players)}

    @cached_property
    def _worths(self) -> Worths:
        check_enumerable(self.n)
        return self._form.enumerate()


def worths_of(game: Game) -> Worths:
    """The worth of every coalition, worked out once."""
    return _checked(game)._worths


def dividends_of(game: Game) -> Dividends | None:
    """The game's dividends, if it was given by them."""
    form = _checked(game)._form
    return form if isinstance(form, Dividends) else None


def from_worths(players: Sequence[Player], worths: Worths) -> Game:
    return Game(tuple(players), Listed(worths))


def names_of(game: Game, group: Iterable[int]) -> tuple[Player, ...]:
    return tuple(game.players[position] for position in group)


def reported(game: Game, number: Fraction) -> Fraction | float:
    """A result in the kind of number that the game was given in."""
    return float(number) if (dividends_of(game) or worths_of(game)).floating else number


def _checked(game: object) -> Game:
    if not isinstance(game, Game):
        raise IsvError(
            f"A {type(game).__name__} is not a Game. "
            "Build one with Game.from_table, Game.from_dividends or Game.from_function."
        )
    return game
