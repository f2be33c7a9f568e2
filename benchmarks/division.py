"""Time and peak memory of exact division at the sizes the docs state."""

import math
import random
from collections import Counter
from fractions import Fraction
from functools import partial

from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.timing import timed
from isv_xai.games import Game, allocate, indivisible_shapley, shapley_values
from isv_xai.games.allocation import ownership_game

PLAYERS = 20
OWNERS = 1000
OBJECTS = 100_000


def divided(game):
    return lambda: (game, indivisible_shapley(game))


def from_function(number):
    """Neither convex nor positive, so both of Algorithm 1's conditions are in play."""
    weights = random.Random(0).sample(range(1, 200), PLAYERS)
    total = sum(weights)

    def worth(coalition):
        weight = sum(weights[player] for player in coalition)
        return number(110 * weight * min(2 * weight, total), total**2)

    return divided(Game.from_function(range(PLAYERS), worth))


def from_dividends():
    """Fractional dividends, which cannot take the flow."""
    rng = random.Random(0)
    ballots = Counter(frozenset(rng.sample(range(PLAYERS), rng.randint(1, 6))) for _ in range(5003))
    return divided(Game.from_dividends({names: Fraction(100 * n, 5003) for names, n in ballots.items()}))


def objects(reach):
    """Each object has up to five owners, drawn from `reach` neighbours. A short reach makes long chains."""
    rng = random.Random(0)
    starts = [rng.randint(0, OWNERS - reach) for _ in range(OBJECTS)]
    owners = {i: rng.sample(range(s, s + reach), rng.randint(1, 5)) for i, s in enumerate(starts)}

    def work():
        allocation = allocate(owners)
        if any(allocation[thing] not in owners[thing] for thing in owners):
            raise RuntimeError("an object went to someone who does not own it")
        return ownership_game(owners), Counter(allocation.values())

    return work


def dividends_of(amount):
    rng = random.Random(0)
    groups = [tuple(sorted(rng.sample(range(OWNERS), rng.choice([3, 7])))) for _ in range(10_000)]
    return divided(Game.from_dividends(dict.fromkeys(groups, amount)))


CASES = {
    "20 players, function of integers": partial(from_function, lambda a, b: a // b),
    "20 players, function of floats": partial(from_function, lambda a, b: a / b),
    "20 players, function of fractions": partial(from_function, Fraction),
    "20 players, fractional dividends": from_dividends,
    "1,000 players, 100,000 objects": partial(objects, OWNERS),
    "1,000 players in a chain, 100,000 objects": partial(objects, 8),
    "1,000 players, 10,000 dividends of 10": partial(dividends_of, 10),
    "1,000 players, 10,000 dividends of 10^9": partial(dividends_of, 10**9),
}


def measure(name):
    (game, seats), seconds = timed(CASES[name]())
    result = {"seconds": seconds, "peak_mb": peak_megabytes()}
    values = shapley_values(game)
    within_quotas = all(math.floor(value) <= seats[p] <= math.ceil(value) for p, value in values.items())
    if not within_quotas or sum(seats.values()) != round(sum(values.values())):
        raise RuntimeError(f"{name}: the payoffs break a quota or do not add up")
    return result


def run(journal, data):
    for name in CASES:
        journal.once(partial(in_own_process, measure, name), section="division", case=name)
