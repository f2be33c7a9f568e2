import numpy as np
import pytest

from isv_xai.estimators import Hints, estimate
from tests.toy_games import Toy, from_dividends, random_dividends, true_matrix


@pytest.mark.parametrize("n", range(1, 9))
def test_exact_equals_the_dividend_formula(n):
    dividends = random_dividends(n, seed=n)
    game = from_dividends(n, dividends, offset=3.0)
    found = estimate(game, estimator="exact")
    np.testing.assert_allclose(found.matrix, true_matrix(n, dividends), atol=1e-12)
    assert found.evaluations == len(game.asked) == len(set(game.asked)) == 2**n
    assert not found.values_error.any()


def test_log_odds_give_the_values_of_the_probability():
    game = Toy(2, lambda coalitions: coalitions @ np.log([3, 1]))
    np.testing.assert_allclose(estimate(game, hints=Hints(log_odds=True)).values, [0.25, 0], atol=1e-15)
