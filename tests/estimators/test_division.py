import pytest

from isv_xai import IsvError
from isv_xai.estimators import divide
from isv_xai.games import Game
from tests.toy_games import from_dividends


def test_two_groups_each_get_their_own_goods():
    payoffs = divide(Game.from_dividends({("a", "b", "c"): 2, ("d", "e"): 1}))
    assert payoffs["a"] + payoffs["b"] + payoffs["c"] == 2
    assert payoffs["d"] + payoffs["e"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "budget"), [("surrogate", 4000), ("permutation", 200_000)])
def test_a_large_game_pays_each_team_its_own_units(estimator, budget):
    teams = {(0,): 7, (1, 2, 3): 2, (4, 5): 1, (6, 7): 3, (30,): -2}
    payoffs = divide(from_dividends(40, teams), estimator=estimator, budget=budget)
    assert {team: sum(payoffs[player] for player in team) for team in teams} == teams
    assert sum(payoffs.values()) == 11


def test_a_billion_units_take_no_turn_each():
    assert divide(from_dividends(3, {(0, 1): 10**9, (2,): 5})) == {0: 5 * 10**8, 1: 5 * 10**8, 2: 5}


def test_a_fractional_total_is_refused():
    with pytest.raises(IsvError, match=r"worth 2\.5"):
        divide(from_dividends(3, {(0, 1): 2.5}))
