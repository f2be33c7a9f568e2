import math
import random
from collections import Counter

import pytest
from hypothesis import given, settings

from isv_xai import IsvError
from isv_xai.games import Game, allocate, explain_rounding, in_core, indivisible_shapley, shapley_values
from tests.games import brute


def as_table(players, dividends):
    return Game.from_table(brute.from_dividends(players, dividends), players)


@pytest.mark.slow
@settings(max_examples=120)
@given(brute.whole_dividends())
def test_the_flow_agrees_with_the_table_on_seats_and_reasons(case):
    players, dividends = case
    by_flow = explain_rounding(Game.from_dividends(dividends, players))
    assert by_flow == explain_rounding(as_table(players, dividends))


def test_even_shares_of_a_dividend_are_not_final():
    game = Game.from_dividends({(1, 2): 2, (0, 1): 1, (2, 3, 4): 1}, range(5))
    assert list(indivisible_shapley(game).values()) == [1, 2, 1, 0, 0]


def test_four_antlers_go_to_the_first_four_hunters():
    owners = {"p": [1, 2, 3], "q": [1, 2, 5], "r": [3, 4], "s": [3, 4, 5]}
    assert sorted(allocate(owners, players=[1, 2, 3, 4, 5]).values()) == [1, 2, 3, 4]


@pytest.mark.slow
@given(brute.whole_dividends())
def test_each_object_goes_to_an_owner_in_the_table_s_numbers(case):
    players, dividends = case
    dividends = {group: min(amount, 5) for group, amount in dividends.items()}
    owners = {(group, copy): group for group, amount in dividends.items() for copy in range(amount)}
    allocation = allocate(owners, players)
    assert list(allocation) == list(owners)
    assert all(allocation[thing] in owners[thing] for thing in owners)
    assert Counter(allocation.values()) == Counter(indivisible_shapley(as_table(players, dividends)))


def one_search_per_player(owners, values):
    """Algorithm 4 step by step: a node for each unit, and an augmenting path for each node."""
    holder = {}

    def augment(player, seen):
        for thing in owners:
            if player in owners[thing] and thing not in seen:
                seen.add(thing)
                if thing not in holder or augment(holder[thing], seen):
                    holder[thing] = player
                    return True
        return False

    floors = [player for player, value in values.items() for _ in range(math.floor(value))]
    for player in floors + sorted((p for p in values if values[p] % 1), key=lambda p: -(values[p] % 1)):
        augment(player, set())
    return Counter(holder.values())


@pytest.mark.parametrize("seed", range(12))
def test_many_players_get_the_counts_of_one_search_per_player(seed):
    rng = random.Random(seed)
    starts = [rng.randrange(100) for _ in range(rng.choice([40, 90, 200]))]
    owners = {i: tuple(sorted(rng.sample(range(s, s + 5), rng.randint(1, 4)))) for i, s in enumerate(starts)}
    values = shapley_values(Game.from_dividends(Counter(owners.values())))
    assert Counter(allocate(owners).values()) == one_search_per_player(owners, values)


@pytest.mark.parametrize("amount", [10, 10**9, 10**9 + 7, 10**30 + 1])
def test_large_dividends_among_many_players_stay_exact_and_in_the_core(amount):
    game = Game.from_dividends({(i, i + 1, i + 2): amount + i for i in range(300)})
    seats, values = indivisible_shapley(game), shapley_values(game)
    assert sum(seats.values()) == 300 * amount + sum(range(300))
    assert all(abs(seats[i] - values[i]) < 1 for i in seats)
    assert in_core(game, seats)


def test_owners_may_be_one_name_or_repeat_a_name():
    assert allocate({"hat": "ann", "cap": ["bo", "bo"]}) == {"hat": "ann", "cap": "bo"}
    assert allocate({}) == {}


@pytest.mark.parametrize(
    ("owners", "players", "message"),
    [
        ({"hat": []}, None, "'hat' has no owner"),
        ({"hat": ["anne"]}, ["anna"], "Did you mean 'anna'"),
        ([["a", "b"]], None, "mapping"),
    ],
)
def test_bad_owners_are_refused(owners, players, message):
    with pytest.raises(IsvError, match=message):
        allocate(owners, players)
