"""Explanations with known contents, made without a model."""

import numpy as np

from isv_xai import Explanation
from isv_xai.images.frames import Frame

MARKUP = '</script><img src=x onerror="window.hacked=1"> {{7*7}} $\\frac$ & <!-- [red]\'"'


def tiles(side, tile):
    """side × side square regions, numbered row by row."""
    return np.arange(side * side).reshape(side, side).repeat(tile, axis=0).repeat(tile, axis=1)


def two_clusters(**changes):
    """16 tiles of 8 pixels. Tiles 0, 1 and 4 work together, and so do the weaker 14 and 15."""
    values = np.full(16, 0.01)
    values[[0, 1, 4, 15, 14, 7]] = 0.16, 0.15, 0.14, 0.13, 0.11, -0.05
    matrix = np.zeros((16, 16))
    for i, j, synergy in ((0, 1, 0.04), (0, 4, 0.03), (1, 4, 0.02), (14, 15, 0.05), (0, 7, -0.01)):
        matrix[i, j] = matrix[j, i] = synergy
    matrix += np.diag(values - matrix.sum(axis=1))
    fields = {
        "image": np.random.default_rng(0).integers(0, 256, (32, 32, 3), dtype=np.uint8),
        "segments": tiles(4, 8),
        "values": values,
        "values_error": np.full(16, 0.001),
        "matrix": matrix,
        "target": 3,
        "label": "otter",
        "probability": 0.76,
        "baseline_probability": 0.02,
        "evaluations": 1234,
        "k": 3,
        "alpha": 0.5,
        "frame": Frame((32, 32), (0, 0, 32, 32)),
        "settings": {"model": "tiny", "estimator": "surrogate", "backend": "torch float32", "seed": 0},
        "state": {"coalitions": np.eye(16, dtype=bool), "outputs": np.linspace(-1, 1, 16, dtype=np.float32)},
    }
    return Explanation(**fields | changes)


def close_call(**changes):
    """As top-k with k = 3: tiles 0 and 1 are sure, and tile 15 often takes the place of tile 4."""
    errors = np.zeros(16)
    errors[15] = 0.02
    values = two_clusters().values.copy()
    values[[0, 1, 15]] = 0.4, 0.3, 0.135
    return two_clusters(**{"values": values, "values_error": errors, "alpha": 0} | changes)


def many_regions(side=50):
    rng = np.random.default_rng(0)
    n = side * side
    factor = rng.normal(1, 1, n)
    matrix = np.outer(factor, factor) * 0.7 / n**2
    return two_clusters(
        image=rng.integers(0, 256, (4 * side, 4 * side, 3), dtype=np.uint8),
        segments=tiles(side, 4),
        values=matrix.sum(axis=1),
        values_error=np.full(n, 0.1 / n),
        matrix=matrix,
        k=10,
    )
