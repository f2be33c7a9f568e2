"""Whatever a caller passes as an image, as one of two plain things."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import holds_floats, is_array
from isv_xai.errors import IsvError
from isv_xai.images.decoding import decode, load
from isv_xai.images.levels import as_pixels, on_levels, to_levels
from isv_xai.images.srgb import to_srgb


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
        if not holds_floats(source):
            raise IsvError("normalized=True is for float arrays and tensors. Leave it out for this image.")
        return Normalized(np.ascontiguousarray(as_pixels(source).transpose(2, 0, 1), np.float32))
    image, unrounded = _in_8_bits(_opened(source))
    return Picture(to_srgb(image), unrounded)


def _opened(source: Any) -> Image.Image | NDArray[Any]:
    """An upright image, or (H, W, C) numbers."""
    if is_array(source):
        return as_pixels(source)
    if isinstance(source, Image.Image):
        return load(source, "The image")
    if isinstance(source, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(source, "read"):
        return decode(source)
    raise IsvError(
        f"The image is a {type(source).__name__}. Pass one path, bytes, PIL image, numpy array or tensor."
    )


def _in_8_bits(opened: Image.Image | NDArray[Any]) -> tuple[Image.Image, NDArray[np.float32] | None]:
    """The image, and its unrounded levels if they lie between the 256."""
    profile = None
    if isinstance(opened, Image.Image):
        if opened.mode != "F" and not opened.mode.startswith("I"):  # Pillow would clip those at 255
            return opened, None
        profile = opened.info.get("icc_profile")
        opened = np.asarray(opened)[:, :, None]
    levels = to_levels(opened)
    whole = levels if levels.dtype == np.uint8 else np.rint(levels).astype(np.uint8)
    channels = levels.shape[2]
    image = Image.fromarray(whole[:, :, 0] if channels == 1 else whole)
    if whole is levels:
        image.info["icc_profile"] = profile
    elif channels in (1, 3) and not on_levels(levels):
        return image, np.broadcast_to(levels, (*levels.shape[:2], 3))
    return image, None
