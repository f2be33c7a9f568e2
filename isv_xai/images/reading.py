"""Whatever a caller passes as an image, as one of two plain things."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import holds_floats, is_array
from isv_xai.errors import IsvError, warn
from isv_xai.images.decoding import decode, load
from isv_xai.images.levels import as_pixels, darkness, on_levels, stretched, to_levels
from isv_xai.images.srgb import to_srgb

Raw = Image.Image | NDArray[Any]  # an array is (H, W) or (H, W, C)


@dataclass(frozen=True)
class DecodedImage:
    """Upright, opaque, 8-bit sRGB, and the original where that holds more."""

    image: Image.Image
    unrounded: NDArray[np.float32] | None = None  # (H, W, 3) in 0–255, for floats that lie between levels
    raw: Raw | None = None
    deep: bool = False  # the original's numbers do not fit 8 bits
    flaw: str | None = None  # why `image` serves only for showing
    warning: str | None = None  # why it may not be what was meant

    @property
    def bands(self) -> int:
        if isinstance(self.raw, Image.Image):
            return len(self.raw.getbands())
        return 3 if self.raw is None else np.atleast_3d(self.raw).shape[2]

    def check(self) -> None:
        """For whoever would send `image` to a model."""
        if self.flaw:
            raise IsvError(self.flaw)
        if self.warning:
            warn(self.warning)


@dataclass(frozen=True)
class Normalized:
    """Numbers that are already on the scale the model takes."""

    inputs: NDArray[np.float32]  # (C, H, W)
    fitted: bool = False  # they go to the model at this size, whatever its usual one


def read_image(source: Any, *, normalized: bool = False, checked: bool = True) -> DecodedImage | Normalized:
    """Read a path, bytes, an open file, a PIL image, an array or a tensor.

    Unless `checked`, what is wrong with it as an 8-bit picture waits until it is used as one.
    """
    if isinstance(source, DecodedImage | Normalized):
        return source
    if normalized:
        if not holds_floats(source):
            raise IsvError("normalized=True is for float arrays and tensors. Leave it out for this image.")
        return Normalized(np.ascontiguousarray(as_pixels(source).transpose(2, 0, 1), np.float32))
    picture = _picture(_opened(source))
    if not checked:
        return picture
    picture.check()
    return replace(picture, warning=None)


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


def _picture(opened: Raw) -> DecodedImage:
    if not isinstance(opened, Image.Image):
        numbers, profile = opened, None
        raw: Raw = opened[:, :, 0] if opened.shape[2] == 1 else opened
    elif opened.mode == "F" or opened.mode.startswith("I"):  # Pillow would clip those at 255
        numbers, profile, raw = np.asarray(opened)[:, :, None], opened.info.get("icc_profile"), opened
    else:
        return DecodedImage(to_srgb(opened), raw=opened if len(opened.getbands()) in (2, 4) else None)
    try:
        image, unrounded = _in_8_bits(to_levels(numbers), profile)
    except IsvError as error:
        shown = Image.fromarray(stretched(numbers))
        return DecodedImage(shown, raw=raw, deep=numbers.dtype != np.uint8, flaw=str(error))
    deep = numbers.dtype.kind in "iu" and (numbers.dtype.itemsize == 2 or int(numbers.max()) > 0xFF)
    keep = deep or numbers.shape[2] not in (1, 3)
    return DecodedImage(to_srgb(image), unrounded, raw if keep else None, deep, warning=darkness(numbers))


def _in_8_bits(levels: NDArray[Any], profile: bytes | None) -> tuple[Image.Image, NDArray[np.float32] | None]:
    """The image, and its unrounded levels if they lie between the 256."""
    whole = levels if levels.dtype == np.uint8 else np.rint(levels).astype(np.uint8)
    channels = levels.shape[2]
    image = Image.fromarray(whole[:, :, 0] if channels == 1 else whole)
    if whole is levels:
        image.info["icc_profile"] = profile
    elif channels in (1, 3) and not on_levels(levels):
        return image, np.broadcast_to(levels, (*levels.shape[:2], 3))
    return image, None
