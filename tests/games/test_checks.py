from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from isv_xai import IsvError
from isv_xai.games import Game, core_is_empty, in_core, is_convex, is_positive, shapley_values
from tests.games import brute

GAMES = st.one_of(brute.any_games(), brute.convex_games())


@given(GAMES)
def test_convexity_matches_the_definition_and_a_no_names_a_real_violation(case):
    players, v = case
    verdict = is_convex(Game.from_table(v, players))
    assert bool(verdict) == brute.convex(v)
    if not verdict:
        s = frozenset(verdict.coalition)
        assert any(v[s] + v[s - {i, j}] < v[s - {i}] + v[s - {j}] for i in s for j in s - {i})


@given(GAMES)
def test_positivity_matches_the_definition_and_a_no_names_the_lowest_dividend(case):
    players, v = case
    truth = brute.dividends(players, v)
    for game in (Game.from_table(v, players), Game.from_dividends(truth, players)):
        verdict = is_positive(game)
        assert bool(verdict) == (min(truth.values()) >= 0)
        assert verdict or truth[frozenset(verdict.coalition)] == min(truth.values())


@given(GAMES)
def test_the_core_check_matches_the_definition(case):
    players, v = case
    game, values = Game.from_table(v, players), brute.shapley(players, v)
    for payoffs in [values, *brute.roundings(values)]:
        verdict = in_core(game, payoffs)
        assert bool(verdict) == brute.in_core(v, payoffs)
        if not verdict and len(verdict.coalition) < len(players):
            assert sum(payoffs[p] for p in verdict.coalition) < v[frozenset(verdict.coalition)]


@given(brute.whole_dividends(6), st.sampled_from([0, 1, -1, Fraction(1, 3), 10**9, -(10**20)]))
def test_a_game_too_large_to_enumerate_gets_the_same_core_verdict_by_flow(case, moved):
    players, dividends = case
    v = brute.from_dividends(players, dividends)
    payoffs = shapley_values(Game.from_dividends(dividends, players))
    payoffs[players[0]] += moved
    payoffs[players[-1]] -= moved
    idle = dict.fromkeys(range(100, 130), 0)
    verdict = in_core(Game.from_dividends(dividends, [*players, *idle]), payoffs | idle)
    assert bool(verdict) == brute.in_core(v, payoffs)
    if not verdict:
        shortfalls = {s: v[s] - sum(payoffs[p] for p in s) for s in v}
        assert shortfalls[frozenset(verdict.coalition)] == max(shortfalls.values())


@given(brute.any_games().filter(lambda case: max(map(abs, case[1].values())) < 100))
def test_core_emptiness_matches_the_full_linear_program(case):
    players, v = case
    rows = [[-(p in s) for p in players] for s in v]
    least = linprog([1] * len(players), rows, [-float(x) for x in v.values()], bounds=(None, None)).fun
    assert core_is_empty(Game.from_table(v, players)) == (least > v[frozenset(players)] + 1e-6)


def test_a_core_without_the_shapley_value_is_not_empty():
    gloves = Game.from_function(["left", "r1", "r2"], lambda s: "left" in s and len(s) > 1)
    assert not in_core(gloves, shapley_values(gloves))
    assert not core_is_empty(gloves)


def test_the_half_game_has_a_core_but_no_whole_point_in_it():
    game = Game.from_function(range(4), lambda s: len(s) // 2)
    assert in_core(game, dict.fromkeys(range(4), 0.5))
    assert not core_is_empty(game)
    whole = [[a, b, c, 2 - a - b - c] for a in range(3) for b in range(3) for c in range(3)]
    assert not any(in_core(game, dict(enumerate(x))) for x in whole)


def test_verdicts_give_the_numbers():
    game = Game.from_function(["a", "b", "c"], lambda s: len(s) >= 2)
    assert is_convex(game).reason == "c adds 1 to {b} but only 0 to {a, b}"
    assert is_positive(game).reason == "{a, b, c} has a dividend of -2"
    assert in_core(game, {"a": 1, "b": 0, "c": 0}).reason == "{b, c} gets 0 but is worth 1"
    assert in_core(game, {"a": 1, "b": 1, "c": 1}).reason == "{a, b, c} gets 3 but is worth 1"


def test_rounding_noise_breaks_no_property():
    game = Game.from_function(range(6), lambda s: sum(0.1 * (i + 1) for i in s))
    assert is_convex(game) and is_positive(game) and in_core(game, shapley_values(game))
    assert not core_is_empty(game)


@pytest.mark.parametrize("payoffs", [{"a": 1}, {"a": 1, "b": 0, "z": 0}, {"a": 1, "b": "0"}, [1, 0]])
def test_payoffs_must_be_one_number_for_each_player(payoffs):
    with pytest.raises(IsvError):
        in_core(Game.from_dividends({("a", "b"): 1}), payoffs)
