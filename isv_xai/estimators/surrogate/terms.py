"""The terms of the regression: what the surrogate is made of."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from isv_xai.estimators.surrogate.model import Surrogate
from isv_xai.games.blackbox import Coalitions, Floats, Integers, Layout

MOST_PAIRS = 1300
KNOTS = 12
FAR = 0.15
SEAM = 1.0


@dataclass(frozen=True)
class Terms:
    """A curve over the size; per player an effect and its trend with size; and a term per chosen pair.

    Presence is centred on the share of players present, which leaves the terms nearly uncorrelated.
    """

    curve: Floats  # (n + 1, knots): hat functions of the size
    trend: Floats  # (n + 1,)
    pairs: Integers  # (E, 2)
    closeness: Floats  # (E,): the prior variance of each pair's term, up to a constant

    @property
    def n(self) -> int:
        return len(self.trend) - 1

    def design(self, coalitions: Coalitions) -> NDArray[np.float32]:
        """Columns: effects, trends, pairs, and last the curve."""
        sizes = coalitions.sum(axis=1)
        centred = (coalitions.T - sizes / self.n).astype(np.float32, order="C")
        products = centred[self.pairs[:, 0]] * centred[self.pairs[:, 1]]
        rows = [centred, centred * self.trend[sizes].astype(np.float32), products, self.curve[sizes].T]
        return np.concatenate(rows, dtype=np.float32).T

    def surrogate(self, coefficients: Floats, log_odds: bool) -> Surrogate:
        n = self.n
        effects, trends, synergies, curve = np.split(coefficients, [n, 2 * n, 2 * n + len(self.pairs)])
        share = np.arange(n + 1) / n
        by_size = effects + np.outer(self.trend, trends)
        pull = np.bincount(self.pairs.ravel(), np.repeat(synergies, 2), n)
        level = self.curve @ curve - share * by_size.sum(axis=1) + share**2 * synergies.sum()
        return Surrogate(level, by_size - np.outer(share, pull), self.pairs, synergies, log_odds)


def choose_terms(coalitions: Coalitions, outputs: Floats, layout: Layout | None) -> Terms:
    n = coalitions.shape[1]
    sizes, every = coalitions.sum(axis=1), np.arange(n + 1)
    count = int(np.clip(len(sizes) // 12, 2, KNOTS))
    knots = np.unique((np.quantile(sizes, np.linspace(0, 1, count)) + np.linspace(1, n - 1, count)) // 2)
    curve = np.stack([np.interp(every, knots, hat) for hat in np.eye(len(knots))], axis=1)
    trend = 2 * np.tanh((every - sizes.mean()) / (2 * sizes.std() + 1e-9))
    if layout is None:
        unexplained = outputs - curve[sizes] @ np.linalg.lstsq(curve[sizes], outputs)[0]
        pairs = _pairs_of_strongest(np.abs(unexplained @ coalitions))
        return Terms(curve, trend, pairs, np.ones(len(pairs)))
    return Terms(curve, trend, *_closest_pairs(layout))


def _pairs_of_strongest(strength: Floats) -> Integers:
    strongest = np.argsort(-strength, kind="stable")[: int(np.sqrt(2 * MOST_PAIRS))]
    return strongest[np.stack(np.triu_indices(len(strongest), 1), axis=1)]


def _closest_pairs(layout: Layout) -> tuple[Integers, Floats]:
    n = len(layout.areas)
    closeness = np.zeros((n, n))
    upper = np.triu_indices(n, 1)
    closeness[upper] = FAR / (0.5 + pdist(layout.centres) ** 2 / layout.areas.mean())
    if len(layout.borders):
        border = layout.borders * (layout.seams + 0.3 * layout.seams.mean() + 1e-12) ** SEAM
        closeness[tuple(np.sort(layout.neighbours).T)] += border / border.mean()
    ranked = closeness[upper]
    chosen = np.argpartition(-ranked, min(MOST_PAIRS, len(ranked) - 1))[:MOST_PAIRS]
    return np.stack(upper, axis=1)[chosen], ranked[chosen]
