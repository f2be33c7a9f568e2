"""Games that no sum of single and pair effects represents, with their exact Shapley values."""

from math import comb

import numpy as np
from scipy.special import expit

from isv_xai.estimators import estimate
from tests.toy_games import Toy, from_dividends, true_matrix


def of_dividends(n, dividends):
    return from_dividends(n, dividends), true_matrix(n, dividends).sum(axis=1)


def vote(weights, share):
    """A player's value is the chance of being the one who reaches the quota."""
    n, quota, values = len(weights), int(sum(weights) * share) + 1, {}
    for own in set(weights):
        others = list(weights)
        others.remove(own)
        counts = np.zeros((n, quota))  # coalitions of the others, by size and weight
        counts[0, 0] = 1
        for weight in others:
            counts[1:, weight:] = counts[1:, weight:] + counts[:-1, : max(quota - weight, 0)]
        pivotal = counts[:, max(quota - own, 0) :].sum(axis=1)
        values[own] = sum(count / comb(n - 1, size) for size, count in enumerate(pivotal)) / n
    return Toy(n, lambda z: 1.0 * (z @ weights >= quota)), np.array([values[own] for own in weights])


def airport(costs):
    """Worth the largest member's cost. Each stretch is shared by all who need it."""
    costs = np.sort(costs)
    values = np.cumsum(np.diff(costs, prepend=0) / np.arange(len(costs), 0, -1))
    return Toy(len(costs), lambda z: (z * costs).max(axis=1)), values


def gloves(left, right):
    n = left + right
    pairs = sum(
        comb(left - 1, a) * comb(right, b) / (n * comb(n - 1, a + b))
        for a in range(left)
        for b in range(a + 1, right + 1)
    )
    values = np.repeat([pairs, (min(left, right) - left * pairs) / right], [left, right])
    return Toy(n, lambda z: 1.0 * np.minimum(z[:, :left].sum(axis=1), z[:, left:].sum(axis=1))), values


def coverage(n, items, seed):
    """Each item counts once if any of its holders is there, so they share it equally."""
    rng = np.random.default_rng(seed)
    holders = np.array([rng.permutation(n) < rng.integers(2, 12) for _ in range(items)], dtype=float)
    prices = rng.exponential(size=items)
    return Toy(n, lambda z: (z @ holders.T > 0) @ prices), (prices / holders.sum(axis=1)) @ holders


def of_teams(teams, size, rule, idle=0):
    """A sum of small games, each enumerated alone. `rule(z, rng)` is one team's worth."""

    def team(index):
        return Toy(size, lambda z: 1.0 * rule(z, np.random.default_rng(index)))

    def worth(z):
        return sum(team(index)(z[:, index * size : (index + 1) * size]) for index in range(teams))

    values = [estimate(team(index), estimator="exact", budget=2**size).values for index in range(teams)]
    return Toy(teams * size + idle, worth), np.concatenate([*values, np.zeros(idle)])


def network(z, rng):
    hidden = np.maximum((2.0 * z - 1) @ rng.normal(size=(z.shape[1], 8)), 0)
    return expit(hidden @ rng.normal(size=8))


GAMES = {
    "all of 8 in 60": lambda: of_dividends(60, {tuple(range(8)): 1.0}),
    "all of 12 in 100": lambda: of_dividends(100, {tuple(range(12)): 1.0}),
    "majority": lambda: vote([50, 35, 20] + [12] * 7 + [7] * 15 + [2] * 20, 0.5),
    "three quarters": lambda: vote(list(range(1, 31)), 0.75),
    "airport": lambda: airport(np.random.default_rng(0).exponential(size=50)),
    "gloves": lambda: gloves(15, 25),
    "coverage": lambda: coverage(80, 30, 0),
    "triples": lambda: of_dividends(40, {(i, i + 1, i + 2): 1 + i / 10 for i in range(0, 30, 2)}),
    "networks": lambda: of_teams(3, 12, network, idle=14),
    "parity": lambda: of_teams(5, 5, lambda z, rng: z.sum(axis=1) % 2 * rng.uniform(1, 2), idle=5),
    "three of seven": lambda: of_teams(
        4, 7, lambda z, rng: (z.sum(axis=1) >= 3) * rng.uniform(1, 3), idle=40
    ),
    "one network": lambda: of_teams(1, 14, network),
}
