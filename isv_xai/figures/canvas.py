"""What a figure is drawn on: the model's input, or the original image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.errors import IsvError
from isv_xai.figures.data import FigureData
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.frames import OUTSIDE, Edges, Frame, original_regions
from isv_xai.images.reading import DecodedImage, read_image

LONGEST = 1200  # pixels; a figure shows no more
DIMMED = 0.35  # of its light is left to the part that the model did not see


@dataclass(frozen=True)
class Canvas:
    image: NDArray[np.uint8]  # (h, w, 3)
    regions: Integers  # (h, w); OUTSIDE where the model saw nothing
    seen: Edges  # where the model's input lies
    input_size: tuple[int, ...]  # its width and height

    @property
    def aspect(self) -> float:
        """Height over width, within what a figure can lay out."""
        return float(np.clip(self.image.shape[0] / self.image.shape[1], 0.25, 2))

    def place(self, points: Floats) -> Floats:
        """From (x, y) on the model's input to here."""
        start, stop = np.reshape(self.seen, (2, 2))
        return np.asarray(start + (points + 0.5) * (stop - start) / self.input_size - 0.5)

    def dimmed(self, colours: Floats) -> Floats:
        return np.where((self.regions == OUTSIDE)[..., None], DIMMED * self.image / 255, colours)


def canvas_for(result: FigureData, original: Any = None) -> Canvas:
    height, width = result.segments.shape
    if original is None:
        return Canvas(result.image, result.segments, (0, 0, width, height), (width, height))
    decoded, frame = read_image(original), result.frame
    assert isinstance(decoded, DecodedImage)
    if decoded.image.size != frame.size:
        raise IsvError(
            "This image is {:,}×{:,}, but the one explained was {:,}×{:,}. Pass that one.".format(
                *decoded.image.size, *frame.size
            )
        )
    # A thumbnail is enlarged, or its pixels would be coarser than the regions.
    finest = max(1, width / (frame.box[2] - frame.box[0]), height / (frame.box[3] - frame.box[1]))
    across, down = (max(round(side * min(finest, LONGEST / max(frame.size))), 1) for side in frame.size)
    left, top, right, bottom = np.multiply(frame.box, np.tile(np.divide((across, down), frame.size), 2))
    scaled = Frame((across, down), (left, top, right, bottom))
    pixels = np.asarray(decoded.image.resize(scaled.size, Image.Resampling.BICUBIC))
    return Canvas(pixels, original_regions(scaled, result.segments), scaled.box, (width, height))
