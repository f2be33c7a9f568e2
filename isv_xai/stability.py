"""How far the picks can be trusted, given the values' errors."""

import numpy as np

from isv_xai.games.blackbox import Floats
from isv_xai.games.selector import select

FIRM = 0.8  # a pick is firm when at least this share of the redraws picks it too
SEED = 0


def redraws(k: int) -> int:
    """Fewer for a large k, since each costs k steps of the selector."""
    return min(max(10_000 // k, 50), 500)


def pick_chances(values: Floats, errors: Floats, matrix: Floats, k: int, alpha: float) -> Floats:
    """Each player's chance of being picked when the values are redrawn from independent normals.

    Every value is redrawn, hopeless ones too: the selector shifts by the lowest, which sets the
    size of every shortfall. The synergies stay as they are.
    """
    n = len(values)
    if k == n or not select(values, matrix, k, alpha).meaningful:
        return np.full(n, k / n)
    drawn = np.random.default_rng(SEED).normal(values, errors, (redraws(k) if errors.any() else 1, n))
    picks = [select(row, matrix, k, alpha).picks for row in drawn]
    return np.bincount(np.ravel(picks), minlength=n) / len(drawn)
