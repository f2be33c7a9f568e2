"""Deletion and insertion curves: the picks go first, then the other regions in a shared random order."""

from dataclasses import dataclass

import numpy as np

from isv_xai.games.blackbox import BlackBox, Floats, Integers

STEPS = 8  # equal steps through the regions that were not picked
AFTER_PICKS = 2  # the point at which exactly the picks have changed


@dataclass(frozen=True)
class Curves:
    shares: Floats  # the share of regions deleted or inserted at each point
    deletion: Floats
    insertion: Floats


def trace_curves(game: BlackBox, picks: Integers, shuffled: Integers) -> Curves:
    """The probability at no change, half of the picks, all of them, and each step through the rest."""
    k = len(picks)
    rank = np.argsort(np.concatenate([picks, shuffled[~np.isin(shuffled, picks)]]))
    counts = np.concatenate([[0, (k + 1) // 2], np.linspace(k, game.n, STEPS + 1).round()])
    changed = rank < counts[:, None]
    deletion, insertion = np.split(game(np.concatenate([~changed, changed])), 2)
    return Curves(counts / game.n, deletion, insertion)
