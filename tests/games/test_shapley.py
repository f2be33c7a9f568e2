from fractions import Fraction

import pytest
from hypothesis import given

from isv_xai.games import Game, dividends, reduced_game, shapley_matrix, shapley_values
from tests.games import brute


@given(brute.any_games())
def test_every_form_of_a_game_has_the_values_dividends_and_matrix_of_the_definitions(case):
    players, v = case
    truth = {s: d for s, d in brute.dividends(players, v).items() if d}
    matrix = {
        i: {j: sum(Fraction(d, len(s) ** 2) for s, d in truth.items() if {i, j} <= s) for j in players}
        for i in players
    }
    forms = (
        Game.from_table(v, players),
        Game.from_function(players, v.get),
        Game.from_dividends(truth, players),
    )
    for game in forms:
        assert shapley_values(game) == brute.shapley(players, v)
        assert {frozenset(s): d for s, d in dividends(game).items()} == truth
        assert shapley_matrix(game) == matrix


@given(brute.any_games().filter(lambda case: len(case[0]) > 1))
def test_the_reduced_game_follows_its_definition(case):
    players, v = case
    for player, payoff in zip(players, [1, Fraction(2, 3), 0, 10**40, 2**61], strict=False):
        rest, u = brute.reduce(players, v, player, payoff)
        reduced = reduced_game(Game.from_table(v, players), player, payoff)
        assert list(reduced.players) == rest
        assert {s: reduced.value(s) for s in u} == u


def test_paying_one_of_three_partners_leaves_one_good_to_the_other_two():
    game = Game.from_dividends({(1, 2, 3): 2, (4, 5): 1})
    assert dividends(reduced_game(game, 1, 1)) == {(2, 3): 1, (4, 5): 1}


def test_sixteen_players_sharing_a_runway_pay_the_closed_form():
    values = shapley_values(Game.from_function(range(1, 17), max))
    assert values == {i: sum(Fraction(1, 17 - j) for j in range(1, i + 1)) for i in range(1, 17)}


def test_rational_games_give_fractions_and_float_games_floats():
    assert type(shapley_values(Game.from_dividends({("a", "b"): 1}))["a"]) is Fraction
    values = shapley_values(Game.from_function(["a", "b", "c"], lambda s: 0.1 * len(s) ** 2))
    assert type(values["a"]) is float
    assert values["a"] == pytest.approx(0.3, abs=1e-15)


def test_rounding_noise_is_not_a_dividend():
    game = Game.from_function(range(6), lambda s: sum(0.1 * (i + 1) for i in s))
    assert list(dividends(game)) == [(i,) for i in range(6)]
