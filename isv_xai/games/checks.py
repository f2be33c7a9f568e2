"""Is a game convex or positive, and are payoffs in its core? A no names the coalition at fault."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game, dividends_of, names_of, worths_of
from isv_xai.games.players import Group, Player, braces, to_group
from isv_xai.games.shapley import dividend_table
from isv_xai.games.worths import MAX_PLAYERS, Number, Worths, as_number, halves, members, to_worths, widen


@dataclass(frozen=True)
class Verdict:
    """True if the property holds. If not, `coalition` breaks it and `reason` says how."""

    holds: bool
    coalition: tuple[Player, ...] | None = None
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.holds


def is_positive(game: Game) -> Verdict:
    """Whether no dividend is negative. A no names the coalition with the lowest."""
    given = dividends_of(game)
    table = given.exact if given else dividend_table(worths_of(game))
    if table.numerators.min(initial=0) >= -table.slack:
        return Verdict(True)
    lowest = int(table.numerators.argmin())
    names = names_of(game, given.groups[lowest] if given else members(lowest))
    return Verdict(False, names, f"{braces(names)} has a dividend of {_shown(table[lowest])}")


def is_convex(game: Game) -> Verdict:
    """Whether nobody adds less to a larger coalition. A no names a coalition where somebody does."""
    given = dividends_of(game)
    if given and all(len(g) == 1 or x > 0 for g, x in zip(given.groups, given.amounts, strict=True)):
        return Verdict(True)
    worths = worths_of(game)
    table = widen(worths.numerators, 2, beside=worths.slack)
    for i in reversed(range(game.n)):
        without, within = halves(table, i)
        gains = (within - without).ravel()  # what i adds to each coalition of the others
        for j in range(i):
            smaller, larger = halves(gains, j)
            shrinks = smaller - larger > worths.slack
            if shrinks.any():
                return _not_convex(game, _insert_bit(_insert_bit(int(shrinks.argmax()), j), i), i, j)
    return Verdict(True)


def in_core(game: Game, payoffs: Mapping[Player, Any]) -> Verdict:
    """Whether the payoffs share out the grand coalition's worth, and give every coalition its own.

    A no names the coalition that falls furthest short.
    """
    given = dividends_of(game)
    paid = to_worths(_payoffs(game, payoffs))
    amounts = [paid[player] for player in range(game.n)]
    by_flow = given if given and given.positive and game.n > MAX_PLAYERS else None
    tolerance = (by_flow.exact if by_flow else worths_of(game)).as_inexact_as(paid).tolerance
    worst = _short_by_flow(by_flow, paid) if by_flow else _short_by_table(worths_of(game), amounts)
    for group in (tuple(range(game.n)), worst):
        names = names_of(game, group)
        worth, share = Fraction(game.value(names)), sum((amounts[i] for i in group), Fraction(0))
        if worth - share > tolerance or (len(group) == game.n and share - worth > tolerance):
            return Verdict(False, names, f"{braces(names)} gets {_shown(share)} but is worth {_shown(worth)}")
    return Verdict(True)


def _short_by_table(worths: Worths, amounts: list[Fraction]) -> Group:
    return members(int(worths.less(amounts).numerators.argmax()))


def _short_by_flow(given: Dividends, paid: Worths) -> Group:
    """Hand out the dividends up to the payoffs: those left holding too much are the ones paid too little."""
    from isv_xai.games.flow import Holdings  # scipy is slow to import

    common = math.lcm(given.exact.denominator, paid.denominator)
    holdings = Holdings(given, given.exact.over(common).numerators.tolist())
    crowded = holdings.level(paid.over(common).numerators, np.arange(len(holdings.owner)))
    return tuple(np.flatnonzero(crowded[: given.n]).tolist())


def _payoffs(game: Game, payoffs: Mapping[Player, Any]) -> list[Number]:
    if not isinstance(payoffs, Mapping):
        raise IsvError("Payoffs are a mapping. Pass one such as {'a': 1, 'b': 0}.")
    to_group(list(payoffs), {name: position for position, name in enumerate(game.players)})
    numbers = []
    for name in game.players:
        number = as_number(payoffs.get(name))
        if number is None:
            raise IsvError(f"The payoff of {name!r} is {payoffs.get(name)!r}. Give each player a number.")
        numbers.append(number)
    return numbers


def _not_convex(game: Game, rest: int, i: int, j: int) -> Verdict:
    worths = worths_of(game)
    small, large = rest, rest | 1 << j
    added = [
        f"{_shown(worths[mask | 1 << i] - worths[mask])} to {braces(names_of(game, members(mask)))}"
        for mask in (small, large)
    ]
    reason = f"{game.players[i]} adds {added[0]} but only {added[1]}"
    return Verdict(False, names_of(game, members(large | 1 << i)), reason)


def _insert_bit(mask: int, position: int) -> int:
    """The mask with a 0 put in at this position."""
    return (mask >> position << position + 1) | (mask & (1 << position) - 1)


def _shown(number: Fraction) -> str:
    return str(number) if number.denominator <= 1000 else f"{float(number):.12g}"
