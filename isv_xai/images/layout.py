"""Where the regions lie, and which of them touch."""

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Integers, Layout


def layout_of(segments: Integers) -> Layout:
    labels = segments.ravel()
    areas = np.bincount(labels).astype(np.float64)
    centres = [np.bincount(labels, axis.ravel()) / areas for axis in np.indices(segments.shape)]
    first = np.concatenate([segments[:, :-1].ravel(), segments[:-1].ravel()])
    second = np.concatenate([segments[:, 1:].ravel(), segments[1:].ravel()])
    low, high = np.sort([first, second], axis=0)[:, first != second]
    pairs, borders = np.unique(low * len(areas) + high, return_counts=True)
    neighbours = np.stack(np.divmod(pairs, len(areas)), axis=1)
    return Layout(np.stack(centres, axis=1), areas, neighbours, borders.astype(np.float64))


def touching(segments: Integers) -> NDArray[np.bool_]:
    """Whether two regions share a border, shape (n, n)."""
    n = int(segments.max()) + 1
    touches = np.zeros((n, n), dtype=bool)
    touches[tuple(layout_of(segments).neighbours.T)] = True
    return touches | touches.T
