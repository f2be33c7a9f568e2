import numpy as np
import pytest

from isv_xai import IsvError
from isv_xai.estimators import Hints, estimate
from isv_xai.estimators.dispatch import choose_estimator
from tests.toy_games import Toy, from_dividends, random_dividends


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "n", "budget"),
    [
        ("exact", 6, 64),
        ("permutation", 1, 2),
        ("permutation", 8, 37),
        ("permutation", 8, 150),
        ("surrogate", 2, 4),
        ("surrogate", 5, 16),
        ("surrogate", 5, 500),
        ("surrogate", 8, 17),
        ("surrogate", 8, 150),
    ],
)
def test_rows_sum_to_values_and_values_to_the_total_within_the_budget(estimator, n, budget):
    dividends = random_dividends(n, seed=budget)
    game = from_dividends(n, dividends, offset=-2.0)
    found = estimate(game, estimator=estimator, budget=budget)
    np.testing.assert_allclose(found.matrix, found.matrix.T, atol=1e-12)
    np.testing.assert_allclose(found.matrix.sum(axis=1), found.values, atol=1e-10)
    assert found.values.sum() == pytest.approx(sum(dividends.values()), abs=1e-10)
    assert found.evaluations == len(game.asked) <= budget


@pytest.mark.parametrize("estimator", ["permutation", "surrogate"])
def test_the_seed_decides_the_result(estimator):
    first, again, other = (
        estimate(from_dividends(8, random_dividends(8, 0)), estimator=estimator, budget=100, seed=seed)
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first.matrix, again.matrix)
    assert not np.allclose(first.matrix, other.matrix)


@pytest.mark.slow
@pytest.mark.parametrize("log_odds", [False, True])
@pytest.mark.parametrize("level", [0.0, 0.3, -80.0])
def test_a_constant_game_has_no_values(level, log_odds):
    found = estimate(Toy(30, lambda z: np.full(len(z), level)), budget=200, hints=Hints(log_odds=log_odds))
    assert np.abs(found.matrix).max() < 1e-12


def test_auto_is_exact_just_when_every_coalition_fits():
    assert choose_estimator("auto", 12, 4096) == "exact"
    assert choose_estimator("auto", 12, 4095) == "surrogate"


@pytest.mark.parametrize(
    ("n", "options", "cause"),
    [
        (30, {"estimator": "surogate"}, "Did you mean 'surrogate'"),
        (30, {"estimator": "exact", "budget": 2**31}, "at most 20"),
        (13, {"estimator": "exact"}, "needs 8,192 evaluations"),
        (30, {"budget": 5}, "needs 16 evaluations"),
        (30, {"budget": 99.5}, "whole number"),
        (30, {"seed": -1}, "seed=-1"),
        (30, {"tolerance": float("nan")}, "tolerance=nan"),
        (2601, {}, "1 to 2,600"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(n, options, cause):
    game = Toy(n, lambda z: z.sum(axis=1))
    with pytest.raises(IsvError, match=cause):
        estimate(game, **options)
    assert not game.asked


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda z: np.full(len(z), np.nan), "NaN"),
        (lambda z: 1.0, "shape"),
        (lambda z: z * 1.0, "3 values per"),
    ],
)
def test_a_misbehaving_game_is_named(function, cause):
    with pytest.raises(IsvError, match=cause):
        estimate(Toy(3, function))
