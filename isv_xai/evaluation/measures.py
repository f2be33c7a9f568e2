"""Every measure of every selection of one image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isv_xai.evaluation.clustering import best_clustering
from isv_xai.evaluation.curves import AFTER_PICKS, trace_curves
from isv_xai.evaluation.selections import GRAD_CAM, OCCLUSION, Question, all_picks, centres, mean_distance
from isv_xai.evaluation.stopwatch import Stopwatch
from isv_xai.evaluation.synergy import fresh_synergy, plan_draws
from isv_xai.explaining.resuming import Scores, in_log_odds
from isv_xai.games.blackbox import BlackBox, Floats
from isv_xai.images.layout import touching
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
    "log_odds_fall",
    "inpainted_fall",
    "touching_pairs",
)


@dataclass(frozen=True)
class Probes:
    """What the model can be asked about one picture."""

    log_odds: BlackBox  # or the score itself, where that has no link
    inpainted: BlackBox  # the same with the absent regions painted over from their surroundings
    grad_cam: Floats | None  # for each region; None unless the model is convolutional


def measure(
    result: Explanation, probes: Probes, question: Question, seed: int, stopwatch: Stopwatch
) -> list[dict[str, Any]]:
    """One row per selection. A row never depends on which other α are asked for."""
    for_control, for_curves, for_draws = np.random.default_rng(seed).spawn(3)
    game, everything = Scores(probes.log_odds, not in_log_odds(result)), np.arange(len(result.values))
    whole = probes.log_odds(np.ones((1, game.n), dtype=bool))[0]
    rankings = {OCCLUSION: whole - probes.log_odds(everything != everything[:, None])}
    if probes.grad_cam is not None:
        rankings[GRAD_CAM] = probes.grad_cam
    selections = all_picks(result, question, rankings, for_control)
    touches = touching(result.segments)
    shuffled = for_curves.permutation(game.n)
    draws = plan_draws(game, result.values, question.draws, for_draws, bounded=not game.plain)
    points = centres(result.segments)
    rows = []
    for picks in selections:
        regions = np.sort(picks.regions)
        with stopwatch.on("clustering"):
            clustering = best_clustering(points[regions])
        synergy, error = fresh_synergy(game, regions, draws)
        curves = trace_curves(game, picks.regions, shuffled)
        rest = ~np.isin(everything, regions)[None]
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
                "log_odds_fall": float(whole - probes.log_odds(rest)[0]),
                "inpainted_fall": float(whole - probes.inpainted(rest)[0]),
                "touching_pairs": int(touches[np.ix_(regions, regions)].sum()) // 2,
                "curves": {name: curve.tolist() for name, curve in vars(curves).items()},
            }
        )
    return rows
