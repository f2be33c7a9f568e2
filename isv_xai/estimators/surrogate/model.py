"""The fitted game, and its own Shapley values and matrix, which cost no evaluations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from isv_xai.common.threads import in_threads
from isv_xai.estimators.exact import matrix_of_table, members
from isv_xai.games.blackbox import Coalitions, Floats, Integers

ENUMERATED_PLAYERS = 16  # up to here the fitted game is enumerated, and beyond it sampled
BLOCK_ENTRIES = 100_000  # coalitions × players handled at a time
VALUE_DRAWS = 6000  # of the fitted game, for each 4,000 evaluations; their noise is part of the errors
MATRIX_ENTRIES = 400_000  # draws × players spent on the matrix


@dataclass(frozen=True)
class Surrogate:
    """score(S) = level[|S|] + Σ effects[|S|, i] + gain[|S|] · Σ synergies of the pairs within S."""

    level: Floats  # (n + 1,)
    effects: Floats  # (n + 1, n)
    pairs: Integers  # (E, 2)
    synergies: Floats  # (E,)
    gain: Floats  # (n + 1,)
    log_odds: bool  # the game is the score's sigmoid rather than the score

    @property
    def n(self) -> int:
        return len(self.level) - 1

    @cached_property
    def _coupling(self) -> Any:
        upper = sparse.coo_array((self.synergies, tuple(self.pairs.T)), shape=(self.n, self.n))
        return (upper + upper.T).tocsr()

    def link(self, score: Floats) -> Floats:
        # numpy's exp is vectorised, and scipy's expit is not.
        return 1 / (1 + np.exp(np.minimum(-score, 700))) if self.log_odds else score

    def __call__(self, coalitions: Coalitions) -> Floats:
        return self.link(self.scores(coalitions))

    def scores(self, coalitions: Coalitions) -> Floats:
        blocks = np.array_split(coalitions, 1 + coalitions.size // BLOCK_ENTRIES)
        return np.concatenate([self.around(block, 0)[0] for block in blocks])

    def around(self, coalitions: Coalitions, growth: int) -> tuple[Floats, Floats]:
        """With the size taken as |S| + growth: the score, and the change when each player is flipped."""
        sizes = np.clip(coalitions.sum(axis=1) + growth, 0, self.n)
        present = coalitions.astype(np.float64)
        effects, pull = self.effects[sizes], self.gain[sizes, None] * (present @ self._coupling)
        score = self.level[sizes] + np.einsum("bi,bi->b", present, effects + pull / 2)
        return score, (1 - 2 * present) * (effects + pull)

    def changes(self, coalitions: Coalitions) -> Floats:
        return self.around(coalitions, 0)[1]

    def flipped(self, coalitions: Coalitions) -> Floats:
        """The game's value with each player flipped in turn, shape (B, n)."""
        (smaller, leaving), (larger, joining) = self.around(coalitions, -1), self.around(coalitions, 1)
        return self.link(np.where(coalitions, smaller[:, None] + leaving, larger[:, None] + joining))


def shapley_values(game: Surrogate, effort: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The values, as the mean gain when each player is present with chance t, and their sampling variance."""
    if game.n <= ENUMERATED_PLAYERS:
        return shapley_matrix(game, effort, rng).sum(axis=1), np.zeros(game.n)
    count = int(VALUE_DRAWS * effort)
    total, jitter = np.zeros(game.n), np.zeros(game.n)
    for coalitions, _, weights in _draws(game, count, rng):
        gains = (game.flipped(coalitions) - game(coalitions)[:, None]) * np.where(coalitions, -1, 1)
        gains *= weights[:, None]
        total += gains.sum(axis=0)
        # Neighbouring draws have nearly the same t, so their differences are the noise.
        jitter += (np.diff(gains, axis=0) ** 2).sum(axis=0) / 2
    return total, jitter


def shapley_matrix(game: Surrogate, effort: float, rng: np.random.Generator) -> Floats:
    """Mean four-point differences, weighted by −t ln t. Only a small game's matrix has a diagonal."""
    n = game.n
    if n <= ENUMERATED_PLAYERS:
        return matrix_of_table(game(members(np.arange(2**n), n)), n)
    matrix = np.zeros((n, n))
    draws = _draws(game, int(effort * max(MATRIX_ENTRIES // n, 200)), rng)
    for half in in_threads(lambda draw: _four_points(game, *draw), draws):
        matrix += half
    matrix += matrix.T
    np.fill_diagonal(matrix, 0)
    return matrix


def _draws(game: Surrogate, count: int, rng: np.random.Generator) -> Any:
    """Blocks of (coalitions, t, weight), with t evenly spread over where the game moves."""
    edges = np.linspace(0, 1, 41)
    density = np.ones(40)
    if game.log_odds:
        middles = np.repeat((edges[1:] + edges[:-1]) / 2, 8)
        worth = game(rng.random((len(middles), game.n)) < middles[:, None])
        density = np.convolve((worth * (1 - worth)).reshape(40, 8).mean(axis=1), [1, 2, 1], "same") + 1e-300
        density = density / density.mean() + 0.25
    density /= density.mean()
    chances = np.interp((np.arange(count) + 0.5) / count, np.append(0, density.cumsum()) / 40, edges)
    weights = 1 / (count * density[(chances * 40).astype(int)])
    for block in np.array_split(np.arange(count), 1 + count * game.n // BLOCK_ENTRIES):
        yield rng.random((len(block), game.n)) < chances[block, None], chances[block], weights[block]


def _four_points(game: Surrogate, coalitions: Coalitions, chances: Floats, weights: Floats) -> Floats:
    """Half of Σ −t ln t · weight · (four-point difference of i and j); its transpose is the other half.

    The value with two players flipped is link(score + change[i] + change[j]). Interpolating it in
    change[i] turns the sum over all pairs into a few matrix products.
    """
    weights = -xlogy(chances, chances) * weights
    signs = np.where(coalitions, -1.0, 1.0)
    singles = game(coalitions)[:, None] / 2 - game.flipped(coalitions)
    half: Floats = (weights[:, None] * signs * singles).T @ signs

    absent = ~coalitions
    first, second = game.pairs.T
    absentees = absent[:, first].astype(np.int8) + absent[:, second]
    cases = ((2, absent, absent, 0.5), (-2, coalitions, coalitions, 0.5), (0, absent, coalitions, -1.0))
    for growth, rows, columns, factor in cases:
        score, change = game.around(coalitions, growth)
        scaled = factor * weights[:, None]
        nodes, basis = _interpolation(change, game.log_odds)
        right = game.link((score[:, None] + change) + nodes) * columns
        half += (basis * (scaled * rows)).reshape(-1, game.n).T @ right.reshape(-1, game.n)

        draw, pair = np.nonzero(absentees == 1 + growth // 2)
        both = score[draw] + change[draw, first[pair]] + change[draw, second[pair]]
        strength = np.sign(factor) * game.gain[np.clip(coalitions.sum(axis=1) + growth, 0, game.n)]
        gain = game.link(both + strength[draw] * game.synergies[pair]) - game.link(both)
        half[first, second] += np.sign(factor) * np.bincount(pair, weights[draw] * gain, len(first))
    return half


def _interpolation(points: Floats, curved: bool) -> tuple[Floats, Floats]:
    """Chebyshev nodes over the points' range, shape (R, 1, 1), and each node's weight at each point."""
    middle, reach = (points.max() + points.min()) / 2, max(np.ptp(points) / 2, 1e-9)
    rank = min(int(4 + 2.2 * reach), 64) if curved else 2
    angles = np.pi * (np.arange(rank) + 0.5) / rank
    transform = np.cos(np.outer(angles, np.arange(rank))) * np.where(np.arange(rank), 2, 1) / rank
    polynomials = np.moveaxis(np.polynomial.chebyshev.chebvander((points - middle) / reach, rank - 1), -1, 0)
    return (middle + reach * np.cos(angles))[:, None, None], np.tensordot(transform, polynomials, 1)
