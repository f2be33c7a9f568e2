from itertools import permutations
from math import factorial

import numpy as np
import pytest

from isv_xai import IsvError
from isv_xai.errors import Interrupted
from isv_xai.estimators import estimate
from isv_xai.estimators.dispatch import estimate_each
from isv_xai.estimators.permutation import order_coalitions, order_cost, order_matrix
from tests.toy_games import from_dividends, random_dividends, true_matrix

TEAMS = {(0, 1, 2): 2.0, (3, 17): 1.0, (5,): -1.0, tuple(range(8, 14)): 3.0}


@pytest.mark.parametrize("n", range(1, 9))
def test_all_orders_together_equal_the_dividend_formula(n):
    dividends = random_dividends(n, seed=n)
    bits = 1 << np.arange(n)
    table = from_dividends(n, dividends)(np.arange(2**n)[:, None] & bits > 0)
    identity = np.arange(n)
    coalitions = np.concatenate(list(order_coalitions(identity)))
    # Renaming the players turns the first order into every other, so all are sampled in one call.
    orders = np.array(list(permutations(range(n))))
    samples = order_matrix(identity, table[coalitions @ bits[orders].T])
    total = np.zeros((n, n))
    np.add.at(total, (orders[:, :, None], orders[:, None, :]), samples)
    np.testing.assert_allclose(total / factorial(n), true_matrix(n, dividends), atol=1e-10)


def test_shuffled_orders_put_each_entry_in_its_place():
    dividends = random_dividends(4, seed=0)
    game = from_dividends(4, dividends)
    samples = [
        order_matrix(order, game(np.concatenate(list(order_coalitions(order))))[:, None])[0]
        for order in map(np.array, permutations(range(4)))
    ]
    np.testing.assert_allclose(np.mean(samples, axis=0), true_matrix(4, dividends), atol=1e-12)


def test_no_coalition_is_evaluated_twice_and_the_errors_are_honest():
    game = from_dividends(20, TEAMS)
    found = estimate(game, estimator="permutation", budget=200 * order_cost(20))
    assert len(game.asked) == len(set(game.asked)) == found.evaluations
    scores = (found.values - true_matrix(20, TEAMS).sum(axis=1)) / found.values_error
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.6


def test_a_budget_below_one_order_says_what_one_needs():
    with pytest.raises(IsvError, match="needs 31,376 evaluations for one order of 250"):
        estimate(from_dividends(250, TEAMS), estimator="permutation")


def test_resuming_equals_one_longer_run():
    def run(orders, resume=None):
        game = from_dividends(20, TEAMS)
        return estimate_each(game, estimator="permutation", budget=10**5, orders=orders, resume=resume)[0]

    np.testing.assert_allclose(run(3, run(4).samples).matrix, run(7).matrix)


def test_an_interrupt_keeps_the_finished_orders():
    def interrupt(done, _):
        if done > 2.5 * order_cost(20):
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stop:
        estimate(from_dividends(20, TEAMS), estimator="permutation", progress=interrupt)
    two = estimate(from_dividends(20, TEAMS), estimator="permutation", budget=2 * order_cost(20))
    np.testing.assert_allclose(stop.value.partial[0].matrix, two.matrix)


def test_tolerance_stops_early():
    found = estimate(from_dividends(20, TEAMS), estimator="permutation", budget=10**6, tolerance=0.4)
    assert found.evaluations < 10**5
    assert np.linalg.norm(found.values_error) <= 0.4 * np.linalg.norm(found.values)
