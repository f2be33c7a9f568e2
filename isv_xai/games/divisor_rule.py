"""The default selector, after the divisor methods of apportionment.

A player's credit is its value, divided by more the more of it the picks so far already stand for.
Credit only ever shrinks in proportion, so a player of no value can never outbid one that has some.
"""

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Floats, Integers

# At α = 1: what the divisor gains for the share of a player's value that it holds jointly with a pick,
# and for touching a pick. Borders are known exactly, so that part repeats from seed to seed.
PER_SYNERGY, PER_BORDER = 5.0, 0.3


def award_each(
    values: Floats,
    clear: NDArray[np.bool_],
    matrix: Floats,
    touching: NDArray[np.bool_] | None,
    count: int,
    alpha: float,
) -> Integers:
    """For each row of values, distinct winners in order: the `clear` players, then the rest by value."""
    rows = np.arange(len(values))
    clear = clear & (alpha > 0)
    worth = np.where(clear, values, 1.0)
    divisors = np.ones_like(values)
    # Below every clear player's credit, which is positive.
    fallback = values - values.max(axis=1, keepdims=True)
    winners = np.empty((len(rows), count), np.intp)
    for turn in range(count):
        winner = winners[:, turn] = np.where(clear, worth / divisors, fallback).argmax(axis=1)
        clear[rows, winner], fallback[rows, winner] = False, -np.inf
        divisors += alpha * PER_SYNERGY * np.maximum(matrix[winner], 0) / worth
        if touching is not None:
            divisors += alpha * PER_BORDER * touching[winner]
    return winners
