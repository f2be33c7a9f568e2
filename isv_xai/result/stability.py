"""How far the picks can be trusted, given the values' errors."""

import numpy as np

from isv_xai.games.blackbox import Floats
from isv_xai.games.selector import Selection, select_each

FIRM = 0.8  # a pick is firm when at least this share of the redraws picks it too
SEED = 0


def redraw(values: Floats, errors: Floats) -> Floats:
    """Other values that the estimate might have stood for, one set a row, from independent normals.

    Every value is redrawn, hopeless ones too: the selector shifts by the lowest, which sets the
    size of every shortfall. There are fewer rows for many players, since each then costs more.
    """
    n = len(values)
    count = min(max(64_000 // n, 100), 1000) if errors.any() else 1
    return np.random.default_rng(SEED).normal(values, errors, (count, n))


def pick_chances(selection: Selection, redrawn: Floats, matrix: Floats, alpha: float) -> Floats:
    """Each player's share of the rows of `redrawn` that pick it. The synergies stay as they are."""
    k, n = len(selection.picks), len(matrix)
    if k == n or not selection.meaningful:
        return np.full(n, k / n)
    return np.bincount(select_each(redrawn, matrix, k, alpha).ravel(), minlength=n) / len(redrawn)
