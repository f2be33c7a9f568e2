"""Images on which int8 is calibrated once for a model, whatever it explains afterwards."""

from importlib.resources import files

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.images.colours import Colours

# Photographs that come with scikit-image, and the share of each that shows. The first is all baseline.
SHOWN = (
    ("astronaut.png", 0.0),
    ("ihc.png", 0.3),
    ("motorcycle_left.png", 0.5),
    ("astronaut.png", 0.7),
    ("motorcycle_left.png", 0.85),
    ("astronaut.png", 1.0),
)
TILES = 10  # a side


def stock_photograph(size: tuple[int, int], name: str = SHOWN[0][0]) -> NDArray[np.uint8]:
    """One of the photographs, at this width and height."""
    with (files("skimage") / "data" / name).open("rb") as file:
        return np.array(Image.open(file).convert("RGB").resize(size))


def stock_images(colours: Colours, height: int, width: int) -> NDArray[np.float32]:
    """The photographs on the model's scale, with tiles hidden under its mean colour."""
    rng, images = np.random.default_rng(0), []
    rows, columns = np.arange(height) * TILES // height, np.arange(width) * TILES // width
    for name, share in SHOWN:
        pixels = stock_photograph((width, height), name)
        shown = (rng.random((TILES, TILES)) < share)[rows[:, None], columns]
        images.append(np.where(shown, colours.to_inputs(pixels), colours.mean))
    return np.stack(images)
