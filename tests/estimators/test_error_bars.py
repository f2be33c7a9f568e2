"""Stated errors against exact answers, on games that the surrogate cannot represent."""

import numpy as np
import pytest

from isv_xai.estimators import estimate
from isv_xai.estimators.dispatch import estimate_each
from isv_xai.estimators.result import relative_error
from tests.hard_games import GAMES
from tests.toy_games import distance, from_dividends, true_matrix

Z_90 = 1.645
TRIPLES = {(i, i + 1, i + 2): 1 + i / 10 for i in range(0, 16, 2)}


def held(found, errors, truth):
    return np.abs(found - truth) <= Z_90 * errors + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("budget", [500, 2000])
def test_nine_intervals_in_ten_hold_across_hard_games(budget):
    shares = {}
    for name, make in GAMES.items():
        game, truth = make()
        runs = [estimate(game, budget=budget, seed=seed) for seed in range(2)]
        shares[name] = np.mean([held(run.values, run.values_error, truth) for run in runs])
    assert 0.85 <= np.mean(list(shares.values())) <= 0.95, shares
    assert min(shares.values()) >= 0.7, shares  # two runs of a few dozen players


@pytest.mark.slow
@pytest.mark.parametrize("name", ["all of 12 in 100", "majority"])
def test_a_run_that_stops_at_its_tolerance_is_about_that_accurate(name):
    game, truth = GAMES[name]()
    run = estimate(game, budget=12_000, tolerance=0.3)
    assert run.evaluations < 12_000
    assert distance(run.values, truth) < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("name", GAMES)
def test_a_loose_tolerance_stops_soon_but_not_on_errors_that_are_far_too_low(name):
    game, truth = GAMES[name]()
    run = estimate(game, estimator="surrogate", tolerance=0.9)
    assert run.evaluations < 300
    assert distance(run.values, truth) < 1.8 * relative_error(run.values, run.values_error)


@pytest.mark.parametrize(("estimator", "budget"), [("surrogate", 1500), ("permutation", 40_000)])
def test_the_synergies_errors_hold_and_are_not_vast(estimator, budget):
    truth = true_matrix(18, TRIPLES)
    run = estimate(from_dividends(18, TRIPLES), estimator=estimator, budget=budget)
    real = (truth != 0) & ~np.eye(18, dtype=bool)
    assert held(run.matrix, run.matrix_error, truth)[real].mean() >= 0.8
    assert np.linalg.norm(run.matrix_error[real]) < 2 * np.linalg.norm((run.matrix - truth)[real])
    assert np.array_equal(run.matrix_error, run.matrix_error.T)


def test_orders_resumed_from_format_1_have_no_errors_for_their_synergies():
    game = from_dividends(18, TRIPLES)
    first = estimate(game, estimator="permutation", budget=1000)
    old = {name: array for name, array in first.samples.items() if name != "matrix_squares"}
    (more,) = estimate_each(game, estimator="permutation", budget=1000, resume=old)
    (whole,) = estimate_each(game, estimator="permutation", budget=1000, resume=first.samples)
    assert more.matrix_error is None
    assert whole.matrix_error.any()
    assert np.array_equal(more.matrix, whole.matrix)
