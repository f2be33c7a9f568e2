"""Arrays and tensors as images: which axis holds the channels, and which scale the numbers are on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.common.arrays import is_tensor, to_numpy
from isv_xai.errors import IsvError
from isv_xai.images.decoding import check_pixel_count

OVERSHOOT = 0.02  # of the range: resampling in floats leaves a little, normalising far more
MOST_BANDS = 16  # Sentinel-2 has 13


def as_pixels(source: Any) -> NDArray[Any]:
    """One image as (H, W, C). Where both ends could be channels, tensors have them first."""
    array = to_numpy(source)
    shape = array.shape
    if array.ndim == 4:
        if len(array) != 1:
            raise IsvError(f"The image has shape {shape}, a batch of {len(array)}. Explain one at a time.")
        array = array[0]
    if array.ndim == 2:
        array = array[:, :, None]
    elif array.ndim != 3 or min(array.shape[0], array.shape[2]) > MOST_BANDS:
        raise IsvError(
            f"The image has shape {shape}. Pass (H, W), (H, W, C) or (C, H, W), with at most "
            f"{MOST_BANDS} channels."
        )
    elif array.shape[0] < array.shape[2] if max(array.shape[::2]) > 4 else is_tensor(source):
        array = array.transpose(1, 2, 0)
    check_pixel_count(array.shape[1], array.shape[0], "The image")
    if array.dtype.kind not in "buif" or not array.size:
        raise IsvError(f"The image holds {array.dtype} of shape {shape}. Pass integer or float pixels.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise IsvError("The image holds NaN or infinity. Replace those pixels first.")
    return array


def to_levels(pixels: NDArray[Any]) -> NDArray[Any]:
    """The pixels in 0–255: uint8 from integers, float32 from floats."""
    if pixels.shape[2] > 4:
        raise IsvError(
            f"The image has {pixels.shape[2]} bands. Pass at most 4 channels, or a model or a "
            "preprocess= that takes them all."
        )
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind == "b":
        return pixels.astype(np.uint8) * np.uint8(255)
    return _float_levels(pixels) if pixels.dtype.kind == "f" else _integer_levels(pixels)


def darkness_warning(pixels: NDArray[Any]) -> str | None:
    """A warning for 10- or 12-bit data in 16 bits."""
    if pixels.dtype.kind in "iu" and 0xFF < (high := int(pixels.max())) <= 0xFFF:
        return (
            f"This 16-bit image reaches only {high} of 65535, so it is nearly black. If it holds 10- or "
            "12-bit data, scale it to the full range first, or pass a preprocess= that does."
        )
    return None


def stretched(pixels: NDArray[Any]) -> NDArray[np.uint8]:
    """(H, W, 3) from black to white, for showing numbers on any scale: three bands, or the first."""
    shown = pixels[:, :, [0, 1, 2] if pixels.shape[2] >= 3 else [0, 0, 0]].astype(np.float32)
    return np.asarray(np.rint((shown - shown.min()) * (255 / (np.ptp(shown) or 1))), dtype=np.uint8)


def on_levels(levels: NDArray[Any]) -> bool:
    """Whether floats are 8-bit levels but for rounding error."""
    return bool(np.abs(levels - np.clip(np.rint(levels), 0, 255)).max() < 0.01)


def _integer_levels(pixels: NDArray[Any]) -> NDArray[np.uint8]:
    low, high = int(pixels.min()), int(pixels.max())
    if low < 0 or high > 0xFFFF:
        raise IsvError(f"The image's integers run from {low} to {high}. Scale them to 0–255 or 0–65535.")
    if high <= 0xFF:
        return pixels.astype(np.uint8)
    # The top byte, as Pillow takes it from 16-bit colour files, so that file and array agree.
    return np.asarray(pixels >> 8, dtype=np.uint8)


def _float_levels(pixels: NDArray[Any]) -> NDArray[np.float32]:
    low, high = float(pixels.min()), float(pixels.max())
    if low >= -OVERSHOOT and high <= 1 + OVERSHOOT:
        scale = 255
    elif (
        low >= -OVERSHOOT * high
        and high <= 255 * (1 + OVERSHOOT)
        and (high > 16 or on_levels(pixels))  # a bright image that was normalised stays below 16
    ):
        scale = 1
    else:
        raise IsvError(
            f"The image's floats run from {low:.3g} to {high:.3g}, which is neither 0–1 nor 0–255. "
            "If it is already normalised for the model, pass normalized=True; otherwise scale or clip it."
        )
    levels = pixels.astype(np.float32)
    levels *= scale
    return np.clip(levels, 0, 255, out=levels)
