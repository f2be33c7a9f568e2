"""The reduced game: what is left to the others once one player has been paid."""

import math
from dataclasses import replace

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.game import Game, from_worths, worths_of
from isv_xai.games.players import Player, to_group
from isv_xai.games.worths import Exact, Number, Worths, as_number, halves, to_worths, widen


def reduced_game(game: Game, player: Player, payoff: Number) -> Game:
    """The game without `player`, whom any coalition may hire for `payoff` and the grand one must."""
    worths = worths_of(game)
    (position,) = to_group([player], {name: i for i, name in enumerate(game.players)})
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
