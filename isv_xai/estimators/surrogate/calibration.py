"""Scaling a fitted score, size by size: the regression shrinks effects, and unevenly over the sizes."""

from dataclasses import replace

import numpy as np

from isv_xai.estimators.surrogate.model import Surrogate
from isv_xai.estimators.surrogate.terms import hats
from isv_xai.games.blackbox import Floats, Integers

KNOTS = 7  # of the scale's curve over the sizes
GAIN_DOUBT = 0.2  # how far that scale is expected to lie from 1


def calibrate(
    raw: Surrogate, curve: Floats, sizes: Integers, scores: Floats, outputs: Floats, freedom: float
) -> Surrogate:
    """`scores` are `raw`'s. They lack a smooth function of the size, which `curve` can express."""
    gains = hats(sizes, raw.n, KNOTS)
    on_level, on_gain = curve[sizes], gains[sizes]
    level = np.linalg.lstsq(on_level, outputs - scores)[0]
    missed = outputs - scores - on_level @ level
    scores = scores - missed * (1 / np.sqrt(freedom) - 1)  # about what they would be, left out of the fit

    design = np.column_stack([on_level, on_gain * scores[:, None]])
    doubts = np.repeat([np.inf, GAIN_DOUBT], [curve.shape[1], gains.shape[1]])
    missed = outputs - scores - on_level @ level
    step = np.linalg.lstsq(design.T @ design + np.diag(missed.var() / doubts**2), missed @ design)[0]
    level, gain = curve @ (level + step[: len(level)]), 1 + gains @ step[len(level) :]
    return replace(
        raw, level=level + gain * raw.level, effects=gain[:, None] * raw.effects, gain=gain * raw.gain
    )
