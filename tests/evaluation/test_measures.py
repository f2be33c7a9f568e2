from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logit

from isv_xai.evaluation.measures import Probes, Stopwatch, measure, trace_curves
from isv_xai.evaluation.selections import Comparison, spread_top_k
from isv_xai.evaluation.task import CachedGame
from isv_xai.images.regions import touching
from tests.evaluation.tiny import Game
from tests.explanations import two_clusters

FLOOR = 1e-13  # the probability with no clue
GRID = np.arange(12).reshape(3, 4)  # one pixel a region, and a diagonal of 5


def two_clues():
    """0.6·u{0,1,2} + 0.36·u{10,11}: top-3 lands on the first clue alone."""
    matrix = np.zeros((12, 12))
    matrix[:3, :3], matrix[10:, 10:] = 0.6 / 9, 0.36 / 4
    game = Game(12, lambda c: logit(FLOOR + 0.6 * c[:, :3].all(axis=1) + 0.36 * c[:, 10:].all(axis=1)))
    image = {"image": np.zeros((3, 4, 3), np.uint8), "segments": GRID, "values_error": np.zeros(12)}
    return two_clusters(values=matrix.sum(axis=1), matrix=matrix, **image), game


def measured(result, game, alphas=(1.0,), k=3, draws=1000):
    probes = Probes(game, inpainted=Game(12, lambda c: game(c) + 1), grad_cam=np.arange(12.0))
    rows = measure(result, probes, Comparison(k, alphas, draws, "paper"), 0, Stopwatch())
    return {row["method"]: row for row in rows}


def test_the_measures_of_a_known_game():
    rows = measured(*two_clues())
    top, ours = rows["top-k"], rows["alpha=1"]
    assert list(rows) == ["top-k", "alpha=1", "spread", "random", "divisor alpha=1", "occlusion", "grad-cam"]
    assert (top["regions"], ours["regions"], rows["spread"]["regions"]) == ([0, 1, 2], [0, 10, 1], [0, 2, 10])
    assert (top["shapley_sum"], top["synergy_sum"]) == pytest.approx((0.6, 0.2))
    assert (ours["shapley_sum"], ours["synergy_sum"]) == pytest.approx((0.58, 0.6 / 9))
    for row in (top, ours):
        assert row["fresh_synergy"] == pytest.approx(row["synergy_sum"], abs=3 * row["fresh_synergy_error"])
        assert row["fresh_synergy_error"] < 0.1 * row["synergy_sum"]
    assert (top["deleted_probability"], ours["deleted_probability"]) == pytest.approx((0.36, 0), abs=1e-9)
    assert top["log_odds_fall"] == pytest.approx(logit(0.96) - logit(0.36))
    assert top["inpainted_fall"] == pytest.approx(top["log_odds_fall"] - 1)
    assert (top["touching_pairs"], ours["touching_pairs"]) == (2, 1)
    assert (rows["occlusion"]["regions"], rows["grad-cam"]["regions"]) == ([0, 1, 2], [11, 10, 9])
    assert rows["divisor alpha=1"]["regions"][:2] == [0, 10]
    assert top["spread"] == pytest.approx((1 + 1 + 2) / 3 / 5)
    assert (top["clusters"], top["silhouette"]) == (2, pytest.approx(0.5 / 3))
    assert ours["deletion_auc"] == pytest.approx(0.96 / 2 * 2 / 12)


def test_fresh_samples_expose_a_matrix_that_flatters_its_own_picks():
    result, game = two_clues()
    row = measured(replace(result, matrix=np.diag(result.values)), game)["alpha=1"]
    assert (row["synergy_sum"], row["guarded"]) == (0, 3)
    assert row["fresh_synergy"] == pytest.approx(0.2, rel=0.15)


def test_a_row_does_not_depend_on_the_other_alphas():
    alone, among = (measured(*two_clues(), alphas, draws=8) for alphas in ((1.0,), (0.2, 0.6, 1.0)))
    del alone["divisor alpha=1"]  # the other selector follows the leading α
    assert alone == {method: among[method] for method in alone}


def test_curves_change_the_picks_first_and_then_follow_the_shared_order():
    weights = 2.0 ** np.arange(12)
    curves = trace_curves(Game(12, lambda c: c @ weights), np.array([7, 3, 9, 0]), np.arange(12)[::-1])
    order = [7, 3, 9, 0, 11, 10, 8, 6, 5, 4, 2, 1]
    counts = [0, 2, *range(4, 13)]
    assert curves.insertion.tolist() == [weights[order[:count]].sum() for count in counts]
    assert curves.deletion.tolist() == (weights.sum() - curves.insertion).tolist()
    assert curves.shares * 12 == pytest.approx(counts)


def test_spread_top_k_takes_touching_regions_only_when_it_must():
    assert spread_top_k(-np.arange(12.0), touching(GRID), 8).tolist() == [0, 2, 5, 7, 8, 10, 1, 3]


def test_a_cached_game_pays_once_across_runs_and_again_if_damaged(tmp_path):
    game = Game(12, lambda c: c @ np.arange(12.0))
    coalitions = np.eye(12, dtype=bool)[[3, 5, 3, 11]]
    for paid in (3, 3, 6):
        cached = CachedGame(12, lambda: game, tmp_path / "cache.npz")
        assert cached(coalitions).tolist() == [3, 5, 3, 11]
        assert game.evaluations == paid
        if (tmp_path / "cache.npz").exists():
            (tmp_path / "cache.npz").write_bytes(b"PK\x03\x04 cut short")
        cached.save()


def test_an_inner_stage_is_not_counted_twice(monkeypatch):
    monkeypatch.setattr("isv_xai.evaluation.measures.perf_counter", iter([0, 1, 3, 10]).__next__)
    stopwatch = Stopwatch({"measuring": 100})
    with stopwatch.on("measuring"), stopwatch.on("clustering"):
        pass
    assert (stopwatch.seconds["measuring"], stopwatch.seconds["clustering"]) == (108, 2)
