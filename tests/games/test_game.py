from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from isv_xai import IsvError
from isv_xai.games import Game, shapley_values
from tests.games import brute

DIVIDENDS = {("a", "b"): 2, ("c",): 0.1, ("a", "b", "c"): -1}


def test_every_form_is_a_black_box_with_the_same_worths():
    players = ["a", "b", "c"]
    v = brute.from_dividends(players, DIVIDENDS)
    coalitions = np.array([[p in s for p in players] for s in v])
    for game in (Game.from_dividends(DIVIDENDS), Game.from_table(v), Game.from_function(players, v.get)):
        assert (game.players, game.n) == (("a", "b", "c"), 3)
        assert game(coalitions).tolist() == pytest.approx(list(v.values()), abs=1e-15)
        assert game.value(["c"]) == 0.1


def test_hundreds_of_players_cost_only_the_coalitions_asked_about():
    asked = []
    game = Game.from_function(range(500), lambda s: asked.append(s) or len(s))
    assert game(np.tri(3, 500, dtype=bool)).tolist() == [1, 2, 3]
    assert asked == [{0}, {0, 1}, {0, 1, 2}]
    chain = Game.from_dividends({(i, i + 1): 1 for i in range(499)})
    assert chain(np.tri(3, 500, dtype=bool)).tolist() == [0, 1, 2]


def test_a_list_of_worths_is_indexed_by_bitmask():
    game = Game.from_table(np.array([0, 1, 2, 7]), players=["a", "b"])
    assert shapley_values(game) == {"a": 3, "b": 4}


def test_numbers_of_every_exact_kind_stay_exact():
    game = Game.from_table({"a": Decimal("0.1"), "b": np.int8(1), ("a", "b"): Fraction(4, 3)})
    assert shapley_values(game) == {"a": Fraction(13, 60), "b": Fraction(67, 60)}


def test_sets_give_players_in_an_order_that_does_not_depend_on_hashing():
    assert Game.from_dividends({frozenset("qwerty"): 1}).players == tuple("eqrtwy")


@pytest.mark.slow
def test_fractions_without_a_workable_denominator_are_refused():
    with pytest.raises(IsvError, match="Pass floats"):
        Game.from_table([0, *(Fraction(1, k) for k in range(1, 2**16))], range(16))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Game.from_table({"a": 1, ("a", "b"): 2}), r"missing the coalition \{b\}"),
        (lambda: Game.from_table([0, 1, 2], ["a", "b"]), "4 coalitions"),
        (lambda: Game.from_table([0, 1, None, 2], ["a", "b"]), r"\{b\} is worth None"),
        (lambda: Game.from_table([1, 1], ["a"]), "empty coalition"),
        (lambda: Game.from_dividends({("a", "b"): 1, ("b", "a"): 1}), "listed twice"),
        (lambda: Game.from_dividends({("a", "a"): 1}), "names a player twice"),
        (lambda: Game.from_dividends({("a", "z"): 1}, ["a", "b"]), "'z' is not one of the players"),
        (lambda: Game.from_dividends({"a": float("nan")}), "not a finite number"),
        (lambda: Game.from_dividends({}), "no players"),
        (lambda: Game.from_function(["a", "a"], len), "listed 2 times"),
        (lambda: Game.from_function("abc", len), "not a list of names"),
        (lambda: Game.from_function([["a"]], len), "unhashable"),
        (lambda: shapley_values(Game.from_function(["a"], lambda s: 1)), "empty coalition is worth 1"),
        (lambda: shapley_values({("a",): 1}), "not a Game"),
        (lambda: Game.from_function(["a"], len)(["a"]), r"game\.value"),
    ],
)
def test_a_bad_game_is_refused_with_its_cause(build, message):
    with pytest.raises(IsvError, match=message):
        build()
