"""Algorithm 1: round the Shapley value to whole units, keeping coalitions' claims where that is possible."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game, dividends_of, from_worths, members_of, reported, worths_of
from isv_xai.games.players import Player
from isv_xai.games.quotas import Quotas, split_quotas
from isv_xai.games.shapley import values_from_dividends, values_from_worths
from isv_xai.games.worths import Exact, Number, Worths, as_number, halves, to_worths, widen

Rule = Literal["whole", "needed", "positive", "passed", "exhausted"]
REASONS: dict[Rule, str] = {
    "whole": "its Shapley value is whole",
    "needed": "up: on its turn, the others could not claim all the spare units without it",
    "positive": "up: on its turn, its Shapley value in the remaining game was positive",
    "passed": "down: on its turn, the others could claim all the spare units without it",
    "exhausted": "down: the spare units ran out before its turn",
}


@dataclass(frozen=True)
class Rounding:
    """How one player's Shapley value became a whole payoff.

    Attributes:
        shapley: The Shapley value.
        seats: The whole payoff.
        rule: "whole" if nothing was rounded; "needed" or "positive" if up; "passed" or "exhausted" if down.
    """

    shapley: Fraction | float
    seats: int
    rule: Rule

    @property
    def reason(self) -> str:
        """The rule, in words."""
        return REASONS[self.rule]


def indivisible_shapley(game: Game) -> dict[Player, int]:
    """Compute the indivisible Shapley value.

    Args:
        game: A game whose grand coalition is worth a whole number.

    Returns:
        `{name: payoff}`: whole numbers that sum to that worth, each within one of the Shapley value.

    Example:
        >>> from isv_xai.games import Game, indivisible_shapley
        >>> game = Game.from_dividends({("a", "b", "c"): 2, ("d", "e"): 1})
        >>> indivisible_shapley(game)
        {'a': 1, 'b': 1, 'c': 0, 'd': 1, 'e': 0}
    """
    return {name: rounding.seats for name, rounding in explain_rounding(game).items()}


def explain_rounding(game: Game) -> dict[Player, Rounding]:
    """Compute the indivisible Shapley value, with why each player was rounded up or down.

    Args:
        game: A game whose grand coalition is worth a whole number.

    Returns:
        A `Rounding` for each name.
    """
    given = dividends_of(game)
    values, quotas, winners = _by_flow(given) if given and given.counts_objects else _by_table(game)
    last_turn = max((turn for turn, player in enumerate(quotas.queue) if player in winners), default=0)
    losers: dict[int, Rule] = {
        player: "passed" if turn < last_turn else "exhausted" for turn, player in enumerate(quotas.queue)
    }
    rules = losers | winners
    return {
        name: Rounding(reported(game, values[i]), quotas.floors[i] + (i in winners), rules.get(i, "whole"))
        for i, name in enumerate(game.players)
    }


def _by_flow(given: Dividends) -> tuple[list[Fraction], Quotas, dict[int, Rule]]:
    from isv_xai.games.flow import hold_fairly  # scipy is slow to import

    values = values_from_dividends(given)
    quotas = split_quotas(values)
    counts = hold_fairly(given, quotas).counts()
    return values, quotas, {i: "needed" for i in quotas.queue if counts[i] > quotas.floors[i]}


def _by_table(game: Game) -> tuple[list[Fraction], Quotas, dict[int, Rule]]:
    worths = worths_of(game)
    values = values_from_worths(worths)
    quotas = split_quotas(values, worths.tolerance)
    return values, quotas, _hand_out(_claims(worths, quotas), quotas)


def _claims(worths: Worths, quotas: Quotas) -> Worths:
    """The whole spare units that each coalition of the players with a remainder can claim."""
    left = worths.less(quotas.floors)
    for player in sorted(set(range(worths.n)) - set(quotas.queue), reverse=True):
        left = pay_off(left, player, 0)
    claims = widen((widen(left.numerators, 1, beside=left.denominator) + left.slack) // left.denominator)
    claims[-1] = quotas.spare
    return Worths(claims)


def _hand_out(claims: Worths, quotas: Quotas) -> dict[int, Rule]:
    waiting = sorted(quotas.queue)  # in the order of their bits in `claims`
    winners: dict[int, Rule] = {}
    for _ in range(quotas.spare):
        bit, rule = _next_winner(claims, [waiting.index(i) for i in quotas.queue if i not in winners])
        winners[waiting.pop(bit)] = rule
        claims = pay_off(claims, bit, 1)
    return winners


def _next_winner(claims: Worths, turns: list[int]) -> tuple[int, Rule]:
    everyone = len(claims.numerators) - 1
    values: list[Fraction] = []
    for bit in turns:
        if claims[everyone] >= claims[everyone ^ 1 << bit] + 1:
            return bit, "needed"
        values = values or values_from_worths(claims)
        if values[bit] > 0:
            return bit, "positive"
    raise AssertionError("the values sum to the spare units, so one of them is positive")


def reduced_game(game: Game, player: Player, payoff: Number) -> Game:
    """Build the game that is left to the others once one player has been paid.

    Args:
        game: The game.
        player: The name of the player who leaves.
        payoff: What it is paid. Any coalition may hire it for that much, and the grand one must.

    Returns:
        The game of the other players.
    """
    worths = worths_of(game)
    (position,) = members_of(game, [player])
    number = as_number(payoff)
    if number is None:
        raise IsvError(f"payoff={payoff!r} is not a finite number. Pass what {player!r} is paid.")
    if game.n == 1:
        raise IsvError(f"{player!r} is the only player, so no game is left. Reduce a game of two or more.")
    paid = to_worths([number])
    others = game.players[:position] + game.players[position + 1 :]
    return from_worths(others, pay_off(worths.as_inexact_as(paid), position, paid[0]))


def pay_off(worths: Worths, player: int, payoff: Exact) -> Worths:
    """`reduced_game` on a table. The players above `player` move down one bit."""
    common = worths.over(math.lcm(worths.denominator, payoff.denominator))
    price = int(payoff * common.denominator)
    without, within = halves(widen(common.numerators, 1, beside=price), player)
    reduced = np.maximum(without, within - price).ravel()
    reduced[-1] = within[-1, -1] - price
    reduced[0] = 0
    return replace(common, numerators=reduced)
