"""2 × 2 mosaics with the class in two tiles, whose shares the exact game of the four tiles gives."""

import warnings
from functools import partial

import numpy as np
from PIL import Image, ImageOps

from benchmarks.stored import stored

TILE = 112
MIN_PROBABILITY = 0.5
WITHIN = 0.9  # of a region's pixels, for it to lie in a tile


def mosaic_of(path, fillers, rng):
    """The mosaic, and each pixel's tile: 0 is the photograph, 1 its enlarged mirror image, 2 and 3 others."""
    parts = [_square(path), ImageOps.mirror(_square(path, 0.8)), *map(_square, rng.choice(fillers, 2, False))]
    order = rng.permutation(4).reshape(2, 2)
    image = np.vstack([np.hstack([parts[tile] for tile in row]) for row in order])
    return image, order.repeat(TILE, axis=0).repeat(TILE, axis=1)


def score_mosaic(explainer, image, tiles, target, file):
    by_tile = partial(explainer.explain, image, k=1, target=target, segments=tiles)
    with warnings.catch_warnings(action="ignore"):  # about a class that the mosaic has lost
        exact = stored(file.with_suffix(".tiles.npz"), by_tile)
    if exact.probability < MIN_PROBABILITY:
        return {"recognised": False}
    result = stored(file, partial(explainer.explain, image, target=target))
    cover = np.zeros((len(result.values), 4))
    np.add.at(cover, (result.segments, tiles), 1)
    cover /= cover.sum(axis=1, keepdims=True)
    picks = np.bincount(cover.argmax(axis=1)[result.regions], minlength=4)
    worth = np.maximum(exact.values[:2], 0)
    return {
        "recognised": True,
        "picks_from_share": float(np.abs(picks[:2] - result.k * worth / worth.sum()).mean()),
        "picks_elsewhere": int(picks[2:].sum()),
        "groups_in_both": sum(
            bool((cover[list(g.regions), :2] >= WITHIN).any(axis=0).all()) for g in result.groups
        ),
    }


def _square(path, zoom=1.0):
    with Image.open(path) as file:
        side = int(min(file.size) * 0.875 * zoom)
        left, top = (file.width - side) // 2, (file.height - side) // 2
        return file.convert("RGB").crop((left, top, left + side, top + side)).resize((TILE, TILE))
