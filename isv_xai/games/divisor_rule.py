"""The default selector, after the divisor methods of apportionment.

A player's credit is its value over a divisor. That grows with each pick that the player works with, and
shrinks with each pick that it could stand in for. Only players of clear value have credit at all.
"""

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Floats, Integers

# At α = 1: what the divisor's logarithm gains for the share of a player's value that it holds jointly with
# a pick, and for touching a pick. Borders are known exactly, so that part repeats from seed to seed.
PER_SYNERGY, PER_BORDER = 4.0, 0.2
LEAST_JOINT = -0.5  # of that share in all, so that no synergy lifts a player of next to no value


def shrink_synergies(matrix: Floats, errors: Floats | None) -> Floats:
    """The matrix, with each entry shrunk towards zero unless it stands out of its standard error."""
    return matrix if errors is None else matrix * (matrix**2 / (matrix**2 + errors**2 + 1e-300))


def award_each(
    values: Floats,
    clear: NDArray[np.bool_],
    matrix: Floats,
    touching: NDArray[np.bool_] | None,
    count: int,
    alpha: float,
) -> Integers:
    """The divisor rule's winners for each row of values: the `clear` players, then the rest by value."""
    rows = np.arange(len(values))
    clear = clear & (alpha > 0)
    worth = np.where(clear, values, 1.0)
    logs, left = np.log(worth), values.copy()
    joint, borders = np.zeros_like(values), np.zeros_like(values)
    winners = np.empty((len(rows), count), np.intp)
    for turn in range(count):
        credit = logs - alpha * (PER_SYNERGY * np.maximum(joint / worth, LEAST_JOINT) + PER_BORDER * borders)
        ranks = np.where(clear.any(axis=1, keepdims=True), np.where(clear, credit, -np.inf), left)
        winner = winners[:, turn] = ranks.argmax(axis=1)
        clear[rows, winner], left[rows, winner] = False, -np.inf
        joint += matrix[winner]
        if touching is not None:
            borders += touching[winner]
    return winners
