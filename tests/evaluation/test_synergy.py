from itertools import combinations

import numpy as np
import pytest
from scipy.special import expit

from isv_xai.evaluation import synergy
from isv_xai.evaluation.synergy import fresh_synergy, plan_draws
from tests.evaluation.tiny import Game


def table_game(table):
    n = len(table).bit_length() - 1
    return Game(n, lambda coalitions: table[coalitions @ (1 << np.arange(n))])


def by_dividends(table, picks):
    """Σ Δ(S)/|S|² over every pair of picks and every coalition that holds it."""
    total = 0.0
    for s in range(1, len(table)):
        subsets = (t for t in range(s + 1) if t & s == t)
        dividend = sum((-1) ** (s ^ t).bit_count() * table[t] for t in subsets)
        total += dividend / s.bit_count() ** 2 * sum(s >> i & s >> j & 1 for i, j in combinations(picks, 2))
    return total


def repeat(game, values, picks, draws, times):
    runs = (plan_draws(game, values, draws, np.random.default_rng(seed)) for seed in range(times))
    return np.array([fresh_synergy(game, np.array(picks), each) for each in runs]).T


SHOWN = np.arange(128)[:, None] >> np.arange(7) & 1
WEIGHTS = np.array([3, 2.5, 2, 1, 1, 0.5, -1])
TABLES = {
    "sigmoid": expit(SHOWN @ WEIGHTS - 7),
    "five-way": 0.5 * SHOWN[:, :5].all(axis=1) + 0.4 * SHOWN[:, [1, 2, 6]].all(axis=1),
    "either-or": 0.9 * SHOWN[:, :4].any(axis=1),
    "arbitrary": np.random.default_rng(3).random(128) * 0.2 + 0.7 * SHOWN[:, :2].all(axis=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("picks", [(0, 1), (0, 1, 2, 3, 6)])
def test_the_estimate_is_unbiased_even_with_misleading_values(name, picks):
    truth = by_dividends(TABLES[name], picks)
    estimates, _ = repeat(table_game(TABLES[name]), WEIGHTS[::-1], picks, draws=200, times=100)
    error = estimates.std() / 10
    assert error < 0.04 * abs(truth)
    assert estimates.mean() == pytest.approx(truth, abs=3.5 * error)


def test_an_additive_game_has_exactly_no_synergy():
    estimates, errors = repeat(table_game(SHOWN @ np.abs(WEIGHTS) / 11), WEIGHTS, (0, 2, 3, 5), 16, 3)
    assert np.abs([estimates, errors]).max() < 1e-12


def steep_game(n=100):
    effects = np.random.default_rng(0).exponential(0.3, n)
    picks = np.argsort(-effects)[:10]
    return Game(n, lambda c: expit(c @ effects - 0.8 * effects.sum())), effects, picks


@pytest.mark.slow
@pytest.mark.parametrize("draws", [16, 300])
def test_the_standard_error_matches_the_spread_between_seeds(draws):
    estimates, errors = repeat(*steep_game(), draws, times=80)
    assert 0.8 < np.sqrt(np.mean(errors**2)) / estimates.std() < 1.6


def test_aiming_at_the_transition_cuts_the_error(monkeypatch):
    aimed, _ = repeat(*steep_game(), 16, times=60)
    monkeypatch.setattr(synergy, "DEFENSIVE", 1.0)
    blind, _ = repeat(*steep_game(), 16, times=60)
    assert aimed.std() < 0.65 * blind.std()


def test_more_draws_keep_the_earlier_ones():
    game, values, _ = steep_game()
    few, many = (plan_draws(game, values, count, np.random.default_rng(1)) for count in (16, 300))

    def listed(draws):
        return {(b.tobytes(), w, p.tobytes()) for b, w, p in zip(*vars(draws).values(), strict=True)}

    assert len(listed(few)) == 16
    assert listed(few) < listed(many)


def test_one_pick_has_no_pairs():
    game, values, picks = steep_game()
    assert fresh_synergy(game, picks[:1], plan_draws(game, values, 4, np.random.default_rng(0))) == (0, 0)
