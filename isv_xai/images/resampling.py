"""Resizing and cropping arrays and images."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.images.colours import Inputs
from isv_xai.images.frames import Edges, Size

COARSE = (8, 8)  # patches, which resampling and sharpening leave alone
LEAST_CORRELATION = 0.6


def resized(inputs: NDArray[Any], size: Size, resample: Image.Resampling) -> Inputs:
    """Resize (C, H, W) numbers in float32, each channel by itself."""
    return np.stack(
        [np.asarray(Image.fromarray(band.astype(np.float32)).resize(size, resample)) for band in inputs]
    )


def crop_to_input(image: Image.Image, box: Edges, inputs: Inputs) -> NDArray[np.uint8]:
    """The part of an image inside `box`, at the size of `inputs`."""
    left, top, right, bottom = map(round, box)
    part = image.crop((left, top, max(right, left + 1), max(bottom, top + 1)))
    return np.array(part.resize((inputs.shape[2], inputs.shape[1]), Image.Resampling.BICUBIC))


def lines_up(inputs: Inputs, image: Image.Image, box: Edges) -> bool:
    """Whether light and dark lie in the input as in that part of the image, padding aside."""
    part = resized(crop_to_input(image, box, inputs).transpose(2, 0, 1), COARSE, Image.Resampling.BOX)
    covered = crop_to_input(Image.new("L", image.size, 255), box, inputs)[None]
    inside = resized(covered, COARSE, Image.Resampling.BOX)[0] > 254
    seen = resized(inputs, COARSE, Image.Resampling.BOX)[:, inside]
    if inside.sum() < 2 * COARSE[0] or part[:, inside].std(axis=1).max() < 2 or not np.ptp(seen) > 0:
        return True  # too little to tell by
    with np.errstate(all="ignore"):
        correlations = np.corrcoef(part[:, inside], seen)[:3, 3:]
    return bool(np.abs(np.nan_to_num(correlations)).max() >= LEAST_CORRELATION)
