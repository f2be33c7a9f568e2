"""The pieces of evidence, and the regions that count against the result, as colours over the image."""

from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np
from matplotlib.colors import to_rgb

from isv_xai.figures.canvas import Canvas
from isv_xai.figures.data import FigureData
from isv_xai.figures.style import AGAINST, AGAINST_KEY, TINT_OPACITY, TINTS, colour_limit
from isv_xai.games.blackbox import Floats

GREYING = 0.8  # of the photograph's own colour is taken out, lest it pass for a tint


@dataclass(frozen=True)
class Tint:
    key: str
    colour: str
    regions: list[int]


def piece_name(index: int) -> str:
    """A to Z, then AA, as a spreadsheet's columns: numbers are taken by picks and regions."""
    return (piece_name(index // 26 - 1) if index >= 26 else "") + ascii_uppercase[index % 26]


def tints(result: FigureData) -> list[Tint]:
    named, rest = list(result.groups[: len(TINTS) - 1]), result.groups[len(TINTS) - 1 :]
    found = [
        Tint(f"{piece_name(index)} {piece.share:.0%}", TINTS[index], list(piece.regions))
        for index, piece in enumerate(named)
    ]
    if rest:
        regions = [region for piece in rest for region in piece.regions]
        found.append(Tint(f"others {sum(piece.share for piece in rest):.0%}", TINTS[-1], regions))
    return found + [Tint(AGAINST_KEY, AGAINST, result.against)] * bool(result.against)


def opacities(result: FigureData) -> Floats:
    """Stronger for a larger value, and still seen on a small one."""
    return np.asarray(TINT_OPACITY * (np.abs(result.values) / colour_limit(result.values)) ** 0.6)


def tinted(result: FigureData, canvas: Canvas) -> Floats:
    """The image, from 0 to 1. Blended here, since matplotlib blends differently in a PDF and a PNG."""
    count, strengths = len(result.values) + 1, opacities(result)  # one more for OUTSIDE
    colours, cover = np.zeros((count, 3)), np.zeros((count, 1))
    for tint in tints(result):
        colours[tint.regions], cover[tint.regions, 0] = to_rgb(tint.colour), strengths[tint.regions]
    photo = (1 - GREYING) * canvas.image / 255 + GREYING * canvas.image.mean(axis=2, keepdims=True) / 255
    blend: Floats = photo + cover[canvas.regions] * (colours[canvas.regions] - photo)
    return blend.clip(0, 1)
