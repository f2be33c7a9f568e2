"""How far the picks can be trusted, given the errors of the values and the synergies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from isv_xai.games.blackbox import Floats
from isv_xai.games.selector import Attribution, select_each

FIRM = 0.8  # a pick is firm when at least this share of the redraws picks it too
SEED = 0
MATRICES = 10  # each serves many redraws of the values, since it is n times as large


def redraw(attribution: Attribution, reach: float = 1) -> Iterator[Attribution]:
    """Other figures that the estimate might have stood for, from normals of `reach` standard errors.

    Every value is redrawn, hopeless ones too: the paper's rule shifts by the lowest. There are fewer
    rows of values for many players, since each then costs more.
    """
    rng, n = np.random.default_rng(SEED), len(attribution.values)
    spread = np.zeros(1) if attribution.matrix_error is None else reach * attribution.matrix_error
    doubtful = spread.any()
    count = min(max(64_000 // n, 100), 1000) if doubtful or np.any(attribution.errors) else 1
    values = rng.normal(attribution.values, reach * attribution.errors, (count, n))
    for rows in np.array_split(values, MATRICES if doubtful else 1):
        noise = rng.standard_normal((n, n), np.float32) * spread if doubtful else 0
        yield replace(attribution, values=rows, matrix=attribution.matrix + noise)


def pick_chances(redrawn: Iterable[Attribution], ks: Sequence[int], alpha: float, selector: str) -> Floats:
    """For each k, each player's share of the redraws that pick it."""
    counts = np.sum(
        [
            [
                np.bincount(picks.ravel(), minlength=len(each.matrix))
                for picks in select_each(each, ks, alpha, selector)
            ]
            for each in redrawn
        ],
        axis=0,
    )
    return np.asarray(counts / (counts[0].sum() // ks[0]))
