"""The fields of an explanation that evaluations decide."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from isv_xai.estimators.result import Estimate
from isv_xai.explaining.resuming import Kept
from isv_xai.games.blackbox import Integers
from isv_xai.result.claim import Claim

if TYPE_CHECKING:
    from isv_xai.explaining.loaded import Aim
    from isv_xai.inference.game import ImageGame


def findings(
    game: "ImageGame", estimate: Estimate, kept: Kept, settings: Mapping[str, Any]
) -> dict[str, Any]:
    how = {"estimator": estimate.estimator, "backend": game.backend, "fallback": game.fallback}
    return {
        "values": estimate.values,
        "values_error": estimate.values_error,
        "matrix": estimate.matrix,
        "matrix_error": estimate.matrix_error,
        "probability": estimate.full,
        "baseline_probability": estimate.empty,
        "evaluations": game.evaluations,
        "settings": {**settings, **how, "version": version("isv-xai")},
        "state": kept.as_state(),
    }


def claim_about(target: int, aim: "Aim", segments: Integers, earlier: Claim | None = None) -> Claim | None:
    """The smallest change of this class's prediction that the model has confirmed."""
    witness = aim.witness
    if witness is None or witness.hidden is None or witness.predicted != target:
        return earlier
    if earlier and len(earlier.regions) <= len(witness.hidden):
        return earlier
    share = float(np.isin(segments, witness.hidden).mean())
    return Claim(tuple(witness.hidden), share, witness.winner, aim.names[witness.winner])
