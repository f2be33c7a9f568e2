"""Definitions written out over frozensets, with no shortcuts: the truth that the fast code is held to."""

import math
from fractions import Fraction
from itertools import combinations, permutations, product

from hypothesis import strategies as st


def subsets(players):
    return [frozenset(c) for size in range(len(players) + 1) for c in combinations(players, size)]


def from_dividends(players, dividends):
    return {s: sum(d for t, d in dividends.items() if set(t) <= s) for s in subsets(players)}


def shapley(players, v):
    values = dict.fromkeys(players, Fraction(0))
    for order in permutations(players):
        for place, player in enumerate(order):
            before = frozenset(order[:place])
            values[player] += v[before | {player}] - v[before]
    return {player: value / math.factorial(len(players)) for player, value in values.items()}


def dividends(players, v):
    return {s: sum((-1) ** (len(s) - len(t)) * v[t] for t in subsets(s)) for s in subsets(players)}


def reduce(players, v, player, payoff):
    rest = [p for p in players if p != player]
    u = {s: max(v[s | {player}] - payoff, v[s]) for s in subsets(rest)}
    return rest, u | {frozenset(rest): v[frozenset(players)] - payoff} | {frozenset(): 0}


def indivisible(players, v):
    values = shapley(players, v)
    seats = {p: math.floor(values[p]) for p in players}
    order = sorted(players, key=lambda p: seats[p] - values[p])
    rest, u = list(players), {s: v[s] - sum(seats[p] for p in s) for s in v}
    for player in players:
        if values[player] == seats[player]:
            rest, u = reduce(rest, u, player, 0)
    u = {s: math.floor(worth) for s, worth in u.items()}
    while u[everyone := frozenset(rest)] > 0:
        now = shapley(rest, u)
        player = next(p for p in order if p in rest and (u[everyone] > u[everyone - {p}] or now[p] > 0))
        rest, u = reduce(rest, u, player, 1)
        seats[player] += 1
    return seats


def in_core(v, payoffs):
    paid = {s: sum(payoffs[p] for p in s) for s in v}
    return paid[frozenset(payoffs)] == v[frozenset(payoffs)] and all(paid[s] >= v[s] for s in v)


def convex(v):
    return all(v[s | t] + v[s & t] >= v[s] + v[t] for s in v for t in v)


def roundings(values):
    choices = [{math.floor(value), math.ceil(value)} for value in values.values()]
    return [dict(zip(values, seats, strict=True)) for seats in product(*choices)]


@st.composite
def any_games(draw):
    """(players, table) with a whole total; the other worths may be negative, fractional or huge."""
    players = "abcde"[: draw(st.integers(1, 5))]
    scale = draw(st.sampled_from([1, 1, 1, 2**57 + 1, 10**30 + 1]))
    denominator = draw(st.sampled_from([1, 2, 7]))
    v = {s: Fraction(scale * draw(st.integers(-9, 20)), denominator) for s in subsets(players)}
    return list(players), v | {frozenset(): 0, frozenset(players): scale * draw(st.integers(0, 9))}


@st.composite
def whole_dividends(draw, most_players=9):
    players = list(range(draw(st.integers(1, most_players))))
    groups = st.frozensets(st.sampled_from(players), min_size=1, max_size=4)
    amounts = st.one_of(st.integers(1, 3), st.integers(1, 3), st.sampled_from([10**9, 2**40 + 1, 10**25 + 1]))
    return players, draw(st.dictionaries(groups, amounts, min_size=1, max_size=12))


@st.composite
def convex_games(draw):
    """Sums of max(0, a weighted count − a threshold): convex, and mostly not positive."""
    players = list("abcde"[: draw(st.integers(2, 5))])
    weights = st.fixed_dictionaries({player: st.integers(0, 2) for player in players})
    terms = draw(st.lists(st.tuples(weights, st.integers(0, 4)), min_size=1, max_size=4))
    return players, {s: sum(max(0, sum(w[p] for p in s) - t) for w, t in terms) for s in subsets(players)}
