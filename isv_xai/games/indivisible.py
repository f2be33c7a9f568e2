"""Algorithm 1: round the Shapley value to whole units, keeping coalitions' claims where that is possible."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game, dividends_of, reported, worths_of
from isv_xai.games.players import Player
from isv_xai.games.quotas import Quotas, split_quotas
from isv_xai.games.reduction import pay_off
from isv_xai.games.shapley import values_from_dividends, values_from_worths
from isv_xai.games.worths import Worths, widen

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
    """One player's Shapley value, its whole payoff, and the rule that led from one to the other."""

    shapley: Fraction | float
    seats: int
    rule: Rule

    @property
    def reason(self) -> str:
        return REASONS[self.rule]


def indivisible_shapley(game: Game) -> dict[Player, int]:
    """Whole payoffs that sum to the grand coalition's worth, each within one of the Shapley value."""
    return {name: rounding.seats for name, rounding in explain_rounding(game).items()}


def explain_rounding(game: Game) -> dict[Player, Rounding]:
    """The indivisible Shapley value, with why each player was rounded up or down."""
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
