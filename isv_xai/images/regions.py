"""Regions, the players of an image's game: finding them, where they lie, and which touch."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Integers, Layout
from isv_xai.images.preprocessing import View

COMPACTNESS = 20

Segmenter = int | NDArray[Any] | Callable[[NDArray[np.uint8]], Any]


def read_segments(segments: Any, limit: int) -> Segmenter:
    """Check `segments=`: a count, a label map or a function. Too many regions are refused at once."""
    if isinstance(segments, Integral) and not isinstance(segments, bool):
        if int(segments) < 1:
            raise IsvError(f"segments={segments} is not a count of regions. Pass at least 1.")
        _check_count(int(segments), limit)
        return int(segments)
    if callable(segments):
        function: Segmenter = segments
        return function
    return _label_map(segments, limit)


def find_regions(segmenter: Segmenter, view: View, limit: int) -> tuple[Integers, NDArray[Any]]:
    """Each pixel's region, numbered from 0 in the order of the labels, and each region's label."""
    if isinstance(segmenter, int):
        regions = _slic(view.pixels, segmenter, limit)
        return regions, np.arange(regions.max() + 1)
    if isinstance(segmenter, np.ndarray):
        fitted = _fit(segmenter, view)
        return _renumber(fitted), np.unique(fitted)
    try:
        labels = segmenter(view.pixels.copy())
    except Exception as error:
        raise IsvError(
            f"The segments function failed: {first_line(error)}. It is given a uint8 (H, W, 3) array."
        ) from error
    return find_regions(_label_map(labels, limit), view, limit)


def count_regions(segments: Any) -> int | None:
    """The most regions that `segments` can give, if that is known without the image."""
    return len(np.unique(to_numpy(segments))) if is_array(segments) and segments.ndim else None


def describe_segments(segmenter: Segmenter) -> int | str:
    if isinstance(segmenter, int):
        return segmenter
    return "label map" if isinstance(segmenter, np.ndarray) else "function"


def _slic(pixels: NDArray[np.uint8], count: int, limit: int) -> Integers:
    from skimage.segmentation import slic

    labels = _renumber(slic(pixels, n_segments=count, compactness=COMPACTNESS, start_label=0))
    # SLIC rounds its grid to whole pixels, so a count within the limit can come out above it.
    return labels if labels.max() < limit else _slic(pixels, count * 9 // 10, limit)


def _label_map(source: Any, limit: int) -> NDArray[Any]:
    if not is_array(source) and not isinstance(source, Image.Image):
        raise IsvError(
            f"segments gave a {type(source).__name__}. Pass a count, an (H, W) array of labels, "
            "or a function that returns one."
        )
    labels = to_numpy(source)
    labels = labels if labels.ndim == 2 else labels.squeeze()
    whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and (labels == np.rint(labels)).all())
    if labels.ndim != 2 or not labels.size or not whole:
        raise IsvError(
            f"The label map holds {labels.dtype} of shape {labels.shape}. Pass (H, W) whole numbers."
        )
    _check_count(len(np.unique(labels)), limit)
    return labels.copy()


def _check_count(count: int, limit: int) -> None:
    if count > limit:
        raise IsvError(f"{count:,} regions are more than the limit of {limit:,}. Ask for fewer segments.")


def _fit(labels: NDArray[Any], view: View) -> NDArray[Any]:
    """A map of the original image is cropped and resized as the image was."""
    (height, width), frame = view.pixels.shape[:2], view.frame
    if labels.shape == (height, width):
        return labels
    if labels.shape != frame.size[::-1]:
        raise IsvError(
            f"The label map has shape {labels.shape}. Pass one of the model's input, {(height, width)}, "
            f"or of the image, {frame.size[::-1]}."
        )

    def under(start: float, stop: float, count: int, length: int) -> Integers:
        centres = start + (np.arange(count) + 0.5) * (stop - start) / count
        return np.clip(centres, 0, length - 1).astype(np.intp)

    left, top, right, bottom = frame.box
    return labels[np.ix_(under(top, bottom, height, frame.size[1]), under(left, right, width, frame.size[0]))]


def _renumber(labels: NDArray[Any]) -> Integers:
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.intp)


def layout_of(segments: Integers) -> Layout:
    """Each region's centre and area, and the pairs that touch with the length of their border."""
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
