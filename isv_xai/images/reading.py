"""Reading whatever a caller passes as an image."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import holds_floats, is_array
from isv_xai.errors import IsvError, warn
from isv_xai.images.decoding import decode, load, to_srgb
from isv_xai.images.levels import as_pixels, darkness_warning, on_levels, stretched, to_levels

Raw = Image.Image | NDArray[Any]  # an array is (H, W) or (H, W, C)


@dataclass(frozen=True)
class DecodedImage:
    """An image as upright, opaque, 8-bit sRGB, with its own numbers where those hold more."""

    image: Image.Image
    unrounded: NDArray[np.float32] | None = None  # (H, W, 3) in 0–255, for floats that lie between levels
    raw: Raw | None = None
    deep: bool = False  # the original's numbers do not fit 8 bits
    error: str | None = None  # why `image` serves only for showing
    warning: str | None = None  # why it may not be what was meant

    @property
    def bands(self) -> int:
        if isinstance(self.raw, Image.Image):
            return len(self.raw.getbands())
        return 3 if self.raw is None else np.atleast_3d(self.raw).shape[2]

    def check(self) -> None:
        """Raise or warn if `image` is not fit to be sent to a model."""
        if self.error:
            raise IsvError(self.error)
        if self.warning:
            warn(self.warning)


@dataclass(frozen=True)
class Normalized:
    """Numbers that are already on the scale the model takes."""

    inputs: NDArray[np.float32]  # (C, H, W)
    fitted: bool = False  # they go to the model at this size, whatever its usual one


def read_image(source: Any, *, normalized: bool = False, checked: bool = False) -> DecodedImage | Normalized:
    """Read a path, bytes, an open file, a PIL image, an array or a tensor."""
    if isinstance(source, DecodedImage | Normalized):
        return source
    if normalized:
        if not holds_floats(source):
            raise IsvError("normalized=True is for float arrays and tensors. Leave it out for this image.")
        return Normalized(np.ascontiguousarray(as_pixels(source).transpose(2, 0, 1), np.float32))
    return _decoded(_opened(source))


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


def _decoded(opened: Raw) -> DecodedImage:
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
        return DecodedImage(shown, raw=raw, deep=numbers.dtype != np.uint8, error=str(error))
    deep = numbers.dtype.kind in "iu" and (numbers.dtype.itemsize == 2 or int(numbers.max()) > 0xFF)
    keep = deep or numbers.shape[2] not in (1, 3)
    return DecodedImage(
        to_srgb(image), unrounded, raw if keep else None, deep, warning=darkness_warning(numbers)
    )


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
