"""The fields of an explanation that its target and the evaluations decide."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from isv_xai.estimators.result import Estimate
from isv_xai.explaining.aiming import Aims
from isv_xai.explaining.resuming import Kept
from isv_xai.explaining.staging import Staged
from isv_xai.games.blackbox import Integers
from isv_xai.images.frames import box_on_original
from isv_xai.result.claim import Claim
from isv_xai.targets.parsing import as_arrays

if TYPE_CHECKING:
    from isv_xai.inference.game import ImageGame


def first_findings(
    staged: Staged, game: "ImageGame", aims: Aims, at: int, estimate: Estimate, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """All but how to pick, for the target at this position."""
    view, aim = staged.view, aims.each[at]
    kept = Kept(view.inputs, staged.hidden, aims.ends[:, at], estimate.samples, as_arrays(aim.target))
    return {
        "image": view.pixels,
        "segments": staged.regions,
        "region_labels": staged.region_labels,
        "frame": view.frame,
        "target": aim.index,
        "label": aim.label,
        "target_box": aim.box and box_on_original(view.frame, game.shape, aim.box),
        "target_mask": aim.mask,
        "claim": claim_about(at, aims, staged.regions),
        **findings(game, estimate, kept, {**settings, **aims.settings(aim)}),
    }


def findings(
    game: "ImageGame", estimate: Estimate, kept: Kept, settings: Mapping[str, Any]
) -> dict[str, Any]:
    how = {"estimator": estimate.estimator, "backend": game.backend, "fallback": game.fallback}
    return {
        "values": estimate.values,
        "values_error": estimate.values_error,
        "matrix": estimate.matrix,
        "matrix_error": estimate.matrix_error,
        "score": estimate.full,
        "baseline_score": estimate.empty,
        **dict.fromkeys(("probability", "baseline_probability")),  # they follow the scores
        "evaluations": game.evaluations,
        "settings": {**settings, **how, "version": version("isv-xai")},
        "state": kept.as_state(),
    }


def claim_about(at: int, aims: Aims, segments: Integers, earlier: Claim | None = None) -> Claim | None:
    """The smallest change of this class's prediction that the model has confirmed."""
    witness = aims.witness
    if witness is None or witness.hidden is None or witness.predicted != aims.classes[at]:
        return earlier
    if earlier and len(earlier.regions) <= len(witness.hidden):
        return earlier
    share = float(np.isin(segments, witness.hidden).mean())
    names = aims.context.classes.fitted(aims.context.ends.shape[1]).names
    return Claim(tuple(witness.hidden), share, witness.winner, names[witness.winner])
