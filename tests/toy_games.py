"""Games with known dividends, and their Shapley matrix straight from its definition."""

from itertools import combinations

import numpy as np


class Toy:
    """A black box that records what it is asked."""

    def __init__(self, n, function):
        self.n = n
        self.asked = []
        self._function = function

    def __call__(self, coalitions):
        self.asked += [row.tobytes() for row in coalitions]
        return self._function(coalitions)


def from_dividends(n, dividends, offset=0.0):
    def worth(coalitions):
        return offset + sum(
            amount * coalitions[:, list(team)].all(axis=1) for team, amount in dividends.items()
        )

    return Toy(n, worth)


def true_matrix(n, dividends):
    matrix = np.zeros((n, n))
    for team, amount in dividends.items():
        matrix[np.ix_(team, team)] += amount / len(team) ** 2
    return matrix


def random_dividends(n, seed):
    rng = np.random.default_rng(seed)
    return {team: rng.normal() for size in range(1, n + 1) for team in combinations(range(n), size)}


def distance(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def off_diagonal(matrix):
    return matrix - np.diag(matrix.diagonal())
