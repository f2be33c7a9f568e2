"""Exact Shapley values, Harsanyi dividends and the Shapley matrix."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import combinations_with_replacement, product

import numpy as np

from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game, dividends_of, names_of, reported, worths_of
from isv_xai.games.players import Player
from isv_xai.games.worths import Wholes, Worths, halves, members, sizes, subset_sums, widen


def shapley_values(game: Game) -> dict[Player, Fraction | float]:
    """Compute the exact Shapley values.

    Args:
        game: The game.

    Returns:
        `{name: value}`, in fractions, or in floats if the game was given in floats.

    Example:
        >>> from isv_xai.games import Game, shapley_values
        >>> game = Game.from_dividends({("a", "b", "c"): 2, ("d", "e"): 1})
        >>> shapley_values(game)["a"]
        Fraction(2, 3)
    """
    values = exact_values(game)
    return {name: reported(game, value) for name, value in zip(game.players, values, strict=True)}


def dividends(game: Game) -> dict[tuple[Player, ...], Fraction | float]:
    """Compute the Harsanyi dividends, which are the game's Möbius transform.

    Args:
        game: The game.

    Returns:
        `{coalition: dividend}`, without those that are zero.
    """
    if given := dividends_of(game):
        pairs = zip(given.groups, given.amounts, strict=True)
        return {names_of(game, group): reported(game, Fraction(amount)) for group, amount in pairs}
    table = dividend_table(worths_of(game))
    masks = np.flatnonzero(abs(table.numerators) > table.slack).tolist()
    return {names_of(game, members(mask)): reported(game, table[mask]) for mask in masks}


def shapley_matrix(game: Game) -> dict[Player, dict[Player, Fraction | float]]:
    """Compute the Shapley matrix, which holds the synergy of each pair of players.

    Args:
        game: The game.

    Returns:
        `M[i][j]`, the sum of Δ(S)/|S|² over the coalitions S that hold both. Row i sums to i's value.
    """
    given = dividends_of(game)
    rows, denominator = _sparse_matrix(given) if given else _dense_matrix(worths_of(game))
    return {
        name: {
            other: reported(game, Fraction(cell, denominator))
            for other, cell in zip(game.players, row, strict=True)
        }
        for name, row in zip(game.players, rows, strict=True)
    }


def exact_values(game: Game) -> list[Fraction]:
    """The Shapley values as fractions, in the players' order."""
    given = dividends_of(game)
    return values_from_dividends(given) if given else values_from_worths(worths_of(game))


def dividend_table(worths: Worths) -> Worths:
    return replace(worths, numerators=subset_sums(worths.numerators, inverse=True))


def values_from_dividends(given: Dividends) -> list[Fraction]:
    """Each dividend shared equally among its coalition."""
    scale = math.lcm(*{len(group) for group in given.groups})
    totals = [0] * given.n
    for group, amount in zip(given.groups, given.exact.numerators.tolist(), strict=True):
        share = amount * (scale // len(group))
        for player in group:
            totals[player] += share
    return [Fraction(total, scale * given.exact.denominator) for total in totals]


def values_from_worths(worths: Worths) -> list[Fraction]:
    """All n values in two passes over the table, one for each half of the players."""
    n, low = worths.n, worths.n // 2
    grid = widen(worths.numerators, n - low).reshape(-1, 1 << low)
    totals = _column_players(grid, n) + _column_players(grid.T, n)
    return [Fraction(total, math.factorial(n) * worths.denominator) for total in totals]


def _column_players(grid: Wholes, n: int) -> list[int]:
    """n! times the values of the players whose bits number the grid's columns.

    A coalition's weight depends only on its size, so rows of one size are added up first.
    """
    high, low = (length.bit_length() - 1 for length in grid.shape)
    row_sizes = sizes(high)
    by_size = np.stack([grid[row_sizes == size].sum(axis=0) for size in range(high + 1)]).astype(object)
    size = np.arange(high + 1)[:, None] + sizes(low)
    # orders[s] of the n! orders have s given players just before a given other one.
    orders = np.array([*(math.factorial(s) * math.factorial(n - 1 - s) for s in range(n)), 0], dtype=object)
    as_member, as_outsider = (by_size * orders[size - 1]).sum(axis=0), (by_size * orders[size]).sum(axis=0)
    return [halves(as_member, i)[1].sum() - halves(as_outsider, i)[0].sum() for i in range(low)]


def _sparse_matrix(given: Dividends) -> tuple[list[list[int]], int]:
    scale = math.lcm(*{len(group) for group in given.groups}) ** 2
    rows = [[0] * given.n for _ in range(given.n)]
    for group, amount in zip(given.groups, given.exact.numerators.tolist(), strict=True):
        share = amount * (scale // len(group) ** 2)
        for i, j in product(group, group):
            rows[i][j] += share
    return rows, scale * given.exact.denominator


def _dense_matrix(worths: Worths) -> tuple[list[list[int]], int]:
    n = worths.n
    scale = math.lcm(*range(1, n + 1)) ** 2
    weights = np.array([0, *(scale // size**2 for size in range(1, n + 1))], dtype=object)
    shares = dividend_table(worths).numerators.astype(object) * weights[sizes(n)]
    # Reversing the table complements every coalition, which turns subset sums into superset sums.
    above = subset_sums(shares[::-1])[::-1]
    rows = [[0] * n for _ in range(n)]
    for i, j in combinations_with_replacement(range(n), 2):
        rows[i][j] = rows[j][i] = int(above[1 << i | 1 << j])
    return rows, scale * worths.denominator
