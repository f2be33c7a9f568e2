"""Is there any stable way to pay the players, even in fractions?"""

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats
from isv_xai.games.game import Game, dividends_of, worths_of
from isv_xai.games.shapley import values_from_worths
from isv_xai.games.worths import Worths, widen

TOLERANCE = 1e-7  # of the largest shortfall under the Shapley value
ADDED_EACH_ROUND = 64


def core_is_empty(game: Game) -> bool:
    """Whether every division of the grand coalition's worth leaves some coalition short."""
    given = dividends_of(game)
    if given and given.positive:
        return False
    worths = worths_of(game)
    short = worths.less(values_from_worths(worths))
    largest = int(short.numerators.max())
    if largest <= short.slack:
        return False
    if _plainly_empty(short):
        return True
    shortfalls = (short.numerators.astype(object) / largest).astype(np.float64)
    return _needs_more(shortfalls, game.n, max(TOLERANCE, game.n * short.slack / largest))


def _plainly_empty(short: Worths) -> bool:
    """Two quick proofs: a coalition and the rest claim too much, or all coalitions of n − 1 together do."""
    claims = widen(short.numerators, 1)
    all_but_one = sum(int(claims[-1 - (1 << player)]) for player in range(short.n))
    return max(int((claims + claims[::-1]).max()), all_but_one) > 2 * short.n * short.slack


def _needs_more(shortfalls: Floats, n: int, tolerance: float) -> bool:
    """Whether covering every coalition's shortfall takes more than moving payoff between players.

    A linear program with 2ⁿ constraints, of which only those found broken are added.
    """
    from scipy.optimize import linprog  # slow to import

    masks = np.append(1 << np.arange(n), (1 << n) - 1)
    while True:
        rows = masks[:, None] >> np.arange(n) & 1
        solution = linprog(np.ones(n), A_ub=-rows, b_ub=-shortfalls[masks], bounds=(None, None))
        if not solution.success:
            raise IsvError("The worths span too many orders of magnitude to test the core. Round them.")
        if solution.fun > tolerance:
            return True
        covered = np.zeros(1)
        for change in solution.x:
            covered = np.concatenate([covered, covered + change])
        left = shortfalls - covered
        left[masks] = 0
        broken = np.flatnonzero(left > TOLERANCE)
        if not len(broken):
            return False
        masks = np.append(masks, broken[np.argsort(-left[broken])[:ADDED_EACH_ROUND]])
