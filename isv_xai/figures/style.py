"""The look that figures and the page share."""

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Floats

# Light against dark, so that the two kinds of pick differ in greyscale print too.
AMBER, SLATE = "#ffd23f", "#414b63"
INK, PAPER = "#16161d", "#ffffff"
FIRM_KEY, LOOSE_KEY = "firm pick", "close call"
AGAINST_KEY = "counts against"
# For the pieces of evidence, largest first; all further ones share the last. Blue is kept for "against".
TINTS = ("#ff3b30", "#21d96b", "#e24bff", "#ffb000", "#f5e6d3")
AGAINST = "#1f6bff"
EXPLAINED, EXPLAINED_KEY = "#00f0ff", "explained"  # the outline of a detection or a segment
TINT_OPACITY = 0.7  # on the strongest region
COLOUR_MAP = "RdBu_r"
HEAT_OPACITY = 0.7


def faded(image: NDArray[np.uint8]) -> Floats:
    """The image in greys from 0 to 1, so that dark and light ones look alike under a heat map."""
    grey = image @ np.array([0.299, 0.587, 0.114]) / 255
    low, high = np.percentile(grey, [1, 99])
    stretched: Floats = np.clip(1 - (high - grey) / max(high - low, 0.2), 0, 1)
    return stretched


def colour_limit(values: Floats) -> float:
    """The scale runs from minus this to this, so that white is 0."""
    return float(np.abs(values).max()) or 1.0
