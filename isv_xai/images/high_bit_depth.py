"""Giving a transform the picture itself, where 8-bit RGB would lose bits or bands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.errors import IsvError, warn
from isv_xai.images.colours import Inputs
from isv_xai.images.conventions import CallingConvention, calls
from isv_xai.images.cutting import Box
from isv_xai.images.geometry import by_marks, required
from isv_xai.images.preprocessing import whole
from isv_xai.images.reading import DecodedImage, Raw

# A transform that brings 8 bits below the first and these 16 above the second was written for 8.
USUAL, FAR_OUT = 5.0, 100.0


def high_bit_depth(
    transform: Any,
    channels: int | None,
    on_rgb: tuple[CallingConvention, Inputs] | None,
    picture: DecodedImage,
) -> tuple[Inputs, Box] | None:
    """The input and the part that it shows; None if the transform is not written for such a picture.

    `on_rgb` is how it takes 8-bit RGB, if it does, and what it made of a test card.
    """
    assert picture.raw is not None
    takes_bands = picture.bands not in (1, 3) and (picture.bands == channels or picture.bands > 4)
    if not (takes_bands or picture.deep or on_rgb is None):
        return None
    wanted = channels if channels in (1, 3, picture.bands) else None
    candidates = list(calls(transform, in_8_bits=not picture.deep))
    if on_rgb and not takes_bands:
        wanted = len(on_rgb[1])
        # Pillow holds no 16-bit colour, so what takes a PIL image through numpy may be given an array.
        forms = {"PIL image": ("PIL image", "array")}.get(on_rgb[0].form, (on_rgb[0].form,))
        candidates = [call for call in candidates if call.form in forms]
    for call in candidates:
        try:
            floats = call.result(picture.raw).dtype.kind == "f"
        except IsvError:
            continue
        inputs = call(picture.raw)
        if not floats or len(inputs) != (wanted or len(inputs)):
            continue
        if (
            call.form == "tensor in 0–1"
            and np.ptp(inputs, axis=(1, 2)).max() < np.ptp(np.asarray(picture.raw)) / 255 / 100
        ):
            continue  # it divides by 255 itself
        if on_rgb and not picture.flaw and np.abs(on_rgb[1]).max() < USUAL < FAR_OUT < np.abs(inputs).max():
            return None
        _warn_if_clipped(call, picture, inputs)
        return inputs, _part_shown(call, picture)
    return None


def _like(picture: DecodedImage, numbers: NDArray[Any]) -> Raw:
    if not isinstance(picture.raw, Image.Image):
        return numbers
    return Image.frombytes(picture.raw.mode, picture.raw.size, numbers.tobytes())


def _warn_if_clipped(call: CallingConvention, picture: DecodedImage, inputs: Inputs) -> None:
    numbers = np.asarray(picture.raw)
    if numbers.max() <= 255:
        return
    if np.array_equal(call(_like(picture, np.minimum(numbers, 255).astype(numbers.dtype))), inputs):
        warn(
            f"preprocess= cuts this image's values, which reach {numbers.max():g}, off at 255, as Pillow's "
            "convert() does. If the model was not trained so, scale the image to 8 bits first."
        )


def _part_shown(call: CallingConvention, picture: DecodedImage) -> Box:
    numbers, size = np.asarray(picture.raw), picture.image.size
    if numbers.min() == numbers.max():  # a blank baseline, whose place matters to nobody
        return whole(size)

    def marked(mask: NDArray[np.uint8]) -> Inputs:
        shown = np.broadcast_to(mask if numbers.ndim == 2 else mask[:, :, None], numbers.shape)
        return call(
            _like(picture, np.where(shown, numbers.max(), min(numbers.min(), 0)).astype(numbers.dtype))
        )

    return required(by_marks(marked, size)[1], size)
