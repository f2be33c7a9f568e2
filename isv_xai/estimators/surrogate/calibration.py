"""Scaling a fitted score, size by size, so that it predicts the game without bias.

The regression shrinks effects, and shrinks them unevenly over the sizes. With log-odds there is a
second reason: what the fit misses still passes through the sigmoid, and flattens it on average.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from isv_xai.estimators.surrogate.model import Surrogate
from isv_xai.estimators.surrogate.terms import hats
from isv_xai.games.blackbox import Coalitions, Floats

KNOTS = 7
# How far the level, in log-odds, and the gain are expected to need moving.
LEVEL_DOUBT, GAIN_DOUBT = 0.5, 0.2
STEPS = 5


def calibrate(
    raw: Surrogate, curve: Floats, coalitions: Coalitions, outputs: Floats, freedom: float
) -> Surrogate:
    """`raw` scores the coalitions, but for a smooth function of their size that `curve` can express."""
    sizes = coalitions.sum(axis=1)
    gains = hats(sizes, raw.n, KNOTS)
    on_level, on_gain = curve[sizes], gains[sizes]
    scores = raw.scores(coalitions)
    level = np.linalg.lstsq(on_level, outputs - scores)[0]
    missed = outputs - scores - on_level @ level
    scores = scores - missed * (1 / np.sqrt(freedom) - 1)  # about what they would be, left out of the fit

    design = np.column_stack([on_level, on_gain * scores[:, None]])
    doubts = np.repeat([np.inf, GAIN_DOUBT], [curve.shape[1], gains.shape[1]])
    missed = outputs - scores - on_level @ level
    step = _ridge(design, missed, missed.var() / doubts**2, np.zeros(len(doubts)))
    level, gain = curve @ (level + step[: len(level)]), 1 + gains @ step[len(level) :]
    if raw.log_odds:
        missed -= design @ step
        variance = gains @ ((missed**2 @ on_gain + 5 * missed.var()) / (on_gain.sum(axis=0) + 5))
        flattening = 1 / np.sqrt(1 + np.pi / 8 * variance)
        level, gain = level * flattening, gain * flattening

        design = np.column_stack([on_level, on_gain * (gain[sizes] * scores)[:, None]])
        step = _match_probabilities(
            level[sizes] + gain[sizes] * scores, design, expit(outputs), np.minimum(doubts, LEVEL_DOUBT)
        )
        level, gain = level + curve @ step[: curve.shape[1]], gain * (1 + gains @ step[curve.shape[1] :])
    return replace(
        raw, level=level + gain * raw.level, effects=gain[:, None] * raw.effects, gain=gain * raw.gain
    )


def _match_probabilities(start: Floats, design: Floats, probabilities: Floats, doubts: Floats) -> Floats:
    """Gauss–Newton steps on the squared error of the probability, which is what the values are made of."""
    penalty = np.mean((expit(start) - probabilities) ** 2) / doubts**2
    step = np.zeros(len(doubts))
    for _ in range(STEPS):
        fitted = expit(start + design @ step)
        step += _ridge(design * (fitted * (1 - fitted))[:, None], probabilities - fitted, penalty, step)
    return step


def _ridge(design: Floats, target: Floats, penalty: Floats, so_far: Floats) -> Floats:
    """The next step of coefficients that stand at `so_far` and are pulled towards 0."""
    normal = design.T @ design + np.diag(penalty)
    return np.asarray(np.linalg.lstsq(normal, target @ design - penalty * so_far)[0])
