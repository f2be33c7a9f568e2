"""Regions as shapes: their outlines, and where their numbers go. Pixel (0, 0) has its centre at (0, 0)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import find_contours

from isv_xai.figures.data import FigureData
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.frames import box_on_input


@dataclass(frozen=True)
class Shape:
    outlines: list[Floats]  # closed lines of (x, y): one for each piece and each hole
    anchor: Floats  # (x, y), well inside the region even if it is a ring or in pieces


def shapes(segments: Integers, regions: Iterable[int]) -> Iterator[Shape]:
    windows = ndimage.find_objects(segments + 1)
    for region in regions:
        rows, columns = windows[region]
        inside = np.pad(segments[rows, columns] == region, 1)
        corner = np.array([columns.start - 1, rows.start - 1], dtype=float)
        depth = ndimage.distance_transform_edt(inside)
        deep = np.argwhere(depth >= 0.8 * depth.max())
        anchor = deep[np.linalg.norm(deep - np.argwhere(inside).mean(axis=0), axis=1).argmin()]
        yield Shape([line[:, ::-1] + corner for line in find_contours(inside, 0.5)], anchor[::-1] + corner)


def target_outlines(result: FigureData) -> list[Floats]:
    """Closed lines round the box or the mask that is explained, if there is one."""
    if result.target_mask is not None:
        return [line[:, ::-1] - 1 for line in find_contours(np.pad(result.target_mask, 1), 0.5)]
    if result.target_box is None:
        return []
    box = box_on_input(result.frame, result.segments.shape, result.target_box)
    left, top, right, bottom = np.clip(box, 0, result.segments.shape[::-1] * 2) - 0.5
    return [np.array([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)])]


def svg_path(lines: Iterable[Floats]) -> str:
    """In SVG, pixel (0, 0) has its corner at (0, 0)."""
    return "".join("M" + " ".join(f"{each + 0.5:g}" for each in line.ravel()) for line in lines)


def place_dots(anchors: Floats, diameter: float, size: tuple[int, int]) -> Floats:
    """Each dot as near its anchor as it can be, within the image and clear of the earlier dots."""
    if len(anchors) * diameter**2 > 0.5 * size[0] * size[1]:
        return anchors  # no room to move into
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * diameter
    moves = np.vstack([np.zeros((1, 2)), *(ring * reach for reach in np.arange(0.25, 3, 0.25))])
    margin = min(diameter, *size) / 2
    placed = np.full_like(anchors, np.inf)
    for index, anchor in enumerate(anchors):
        places = np.clip(anchor + moves, margin - 0.5, np.array(size) - margin - 0.5)
        near = placed[np.linalg.norm(placed - anchor, axis=1) < 5 * diameter]
        clear = (np.linalg.norm(places[:, None] - near, axis=2) >= diameter).all(axis=1)
        placed[index] = places[clear.argmax()]  # the anchor itself, if no place is clear
    return placed
