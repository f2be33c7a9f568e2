"""Every measure of every selection of one image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isv_xai.evaluation.clustering import best_clustering
from isv_xai.evaluation.curves import AFTER_PICKS, trace_curves
from isv_xai.evaluation.selections import all_picks, centres, mean_distance
from isv_xai.evaluation.stopwatch import Stopwatch
from isv_xai.evaluation.synergy import fresh_synergy, plan_draws
from isv_xai.games.blackbox import BlackBox
from isv_xai.result.explanation import Explanation

MEASURES = (
    "shapley_sum",
    "synergy_sum",
    "fresh_synergy",
    "clusters",
    "silhouette",
    "spread",
    "deleted_probability",
    "deletion_auc",
    "insertion_auc",
)


@dataclass(frozen=True)
class Question:
    """The settings that may change between runs, because the saved estimates do not depend on them."""

    k: int
    alphas: tuple[float, ...]  # increasing, without 0
    draws: int

    @property
    def headline(self) -> float:
        """The α that the report leads with: the nearest to the paper's."""
        return min(self.alphas, key=lambda alpha: abs(alpha - 0.5))


def measure(
    result: Explanation, game: BlackBox, question: Question, seed: int, stopwatch: Stopwatch
) -> list[dict[str, Any]]:
    """One row per selection. A row never depends on which other α are asked for."""
    for_control, for_curves, for_draws = np.random.default_rng(seed).spawn(3)
    selections = all_picks(result, question.k, question.alphas, for_control)
    shuffled = for_curves.permutation(game.n)
    draws = plan_draws(game, result.values, question.draws, for_draws)
    points = centres(result.segments)
    rows = []
    for picks in selections:
        regions = np.sort(picks.regions)
        with stopwatch.on("clustering"):
            clustering = best_clustering(points[regions])
        synergy, error = fresh_synergy(game, regions, draws)
        curves = trace_curves(game, picks.regions, shuffled)
        rows.append(
            {
                "method": picks.method,
                "alpha": picks.alpha,
                "regions": picks.regions.tolist(),
                "guarded": picks.guarded,
                "shapley_sum": float(result.values[regions].sum()),
                "synergy_sum": float(np.triu(result.matrix[np.ix_(regions, regions)], 1).sum()),
                "fresh_synergy": synergy,
                "fresh_synergy_error": error,
                "clusters": clustering and clustering.clusters,
                "silhouette": clustering and clustering.silhouette,
                "spread": mean_distance(points[regions]),
                "deleted_probability": float(curves.deletion[AFTER_PICKS]),
                "deletion_auc": float(np.trapezoid(curves.deletion, curves.shares)),
                "insertion_auc": float(np.trapezoid(curves.insertion, curves.shares)),
                "curves": {name: curve.tolist() for name, curve in vars(curves).items()},
            }
        )
    return rows
