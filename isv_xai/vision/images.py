"""Whatever a caller passes as an image, as one of two plain things."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.errors import IsvError
from isv_xai.vision import arrays, decoding


@dataclass(frozen=True)
class Picture:
    """Upright, opaque, 8-bit sRGB."""

    image: Image.Image
    unrounded: NDArray[np.float32] | None = None  # (H, W, 3) in 0–255, for floats that lie between levels


@dataclass(frozen=True)
class Normalized:
    """Numbers that are already on the scale the model takes."""

    inputs: NDArray[np.float32]  # (C, H, W)
    fitted: bool = False  # they go to the model at this size, whatever its usual one


def read_image(source: Any, *, normalized: bool = False) -> Picture | Normalized:
    """Read a path, bytes, an open file, a PIL image, an array or a tensor."""
    if isinstance(source, Picture | Normalized):
        return source
    if normalized:
        if not arrays.holds_floats(source):
            raise IsvError("normalized=True is for float arrays and tensors. Leave it out for this image.")
        return Normalized(np.ascontiguousarray(arrays.as_pixels(source).transpose(2, 0, 1), np.float32))
    if arrays.is_array(source):
        return _from_levels(arrays.to_levels(arrays.as_pixels(source)))
    if isinstance(source, Image.Image):
        return _from_decoded(decoding.load(source, "The image"))
    if isinstance(source, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(source, "read"):
        return _from_decoded(decoding.decode(source))
    raise IsvError(
        f"The image is a {type(source).__name__}. Pass one path, bytes, PIL image, numpy array or tensor."
    )


def _from_decoded(image: Image.Image) -> Picture:
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow would clip these at 255
        levels = arrays.to_levels(np.asarray(image)[:, :, None])
        if levels.dtype != np.uint8:
            return _from_levels(levels)
        grey = Image.fromarray(levels[:, :, 0])
        grey.info["icc_profile"] = image.info.get("icc_profile")
        image = grey
    return Picture(decoding.to_srgb(image))


def _from_levels(levels: NDArray[Any]) -> Picture:
    whole = levels if levels.dtype == np.uint8 else np.rint(levels).astype(np.uint8)
    channels = levels.shape[2]
    image = decoding.to_srgb(Image.fromarray(whole[:, :, 0] if channels == 1 else whole))
    opaque = channels in (1, 3)
    if whole is levels or not opaque or arrays.on_levels(levels):
        return Picture(image)
    return Picture(image, np.broadcast_to(levels, (*levels.shape[:2], 3)))
