"""Independent coalitions and their float32 log-odds: the raw material of a reference."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import logit

from isv_xai.common.files import atomic_write

PILOT_SHARE, MAX_PILOT = 0.06, 400
CHUNK = 100


def draw(rng, n, sizes):
    """One uniformly random coalition of each size."""
    return rng.random((len(sizes), n)).argsort(axis=1).argsort(axis=1) < sizes[:, None]


def size_density(game, rng, count):
    """The chance of each size 0..n: high where the probability moves, and nowhere zero inside."""
    n = game.n
    sizes = np.linspace(1, n - 1, count).round().astype(int)
    probability = game(draw(rng, n, sizes))
    slope = np.sqrt(gaussian_filter1d((probability * (1 - probability)) ** 2, count / 25))
    inner = np.arange(1, n)
    shape = np.interp(inner, np.linspace(1, n - 1, count), slope)
    shape = (shape + 0.04 * shape.max()) / np.sqrt(inner * (n - inner))
    return np.pad(shape / shape.sum(), 1)


def grow_pool(game, path: Path, count, seed=1000):
    """Evaluate until the pool at `path` has `count` coalitions, saving as it goes."""
    if path.exists():
        pool = dict(np.load(path))
    else:
        pool = {
            "density": size_density(
                game, np.random.default_rng([seed, 0]), min(int(PILOT_SHARE * count), MAX_PILOT)
            ),
            "coalitions": np.zeros((0, game.n), dtype=bool),
            "log_odds": np.zeros(0),
        }
    while (done := len(pool["log_odds"])) < count:
        rng = np.random.default_rng([seed, 1 + done])
        coalitions = draw(rng, game.n, rng.choice(game.n + 1, CHUNK, p=pool["density"]))
        pool["coalitions"] = np.concatenate([pool["coalitions"], coalitions])
        pool["log_odds"] = np.concatenate([pool["log_odds"], logit(game(coalitions).clip(1e-15, 1 - 1e-15))])
        with atomic_write(path) as file:
            np.savez_compressed(file, **pool)
    return pool
