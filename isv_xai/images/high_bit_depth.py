"""Giving a transform the image itself, where 8-bit RGB would lose bits or bands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.errors import IsvError, warn
from isv_xai.images.colours import Inputs
from isv_xai.images.conventions import CallingConvention, calling_conventions
from isv_xai.images.frames import Edges, whole
from isv_xai.images.geometry import box_from_marks, require_box
from isv_xai.images.reading import DecodedImage, Raw

# A transform that brings 8 bits below the first and these 16 above the second was written for 8.
USUAL, FAR_OUT = 5.0, 100.0


def high_bit_depth(
    transform: Any,
    channels: int | None,
    on_rgb: tuple[CallingConvention, Inputs] | None,
    decoded: DecodedImage,
) -> tuple[Inputs, Edges] | None:
    """The input and the part that it shows; None if the transform is not written for such an image.

    `on_rgb` is how it takes 8-bit RGB, if it does, and what it made of a test image.
    """
    assert decoded.raw is not None
    takes_bands = decoded.bands not in (1, 3) and (decoded.bands == channels or decoded.bands > 4)
    if not (takes_bands or decoded.deep or on_rgb is None):
        return None
    wanted = channels if channels in (1, 3, decoded.bands) else None
    candidates = list(calling_conventions(transform, in_8_bits=not decoded.deep))
    if on_rgb and not takes_bands:
        wanted = len(on_rgb[1])
        # Pillow holds no 16-bit colour, so what takes a PIL image through numpy may be given an array.
        forms = {"PIL image": ("PIL image", "array")}.get(on_rgb[0].form, (on_rgb[0].form,))
        candidates = [call for call in candidates if call.form in forms]
    for call in candidates:
        try:
            floats = call.result(decoded.raw).dtype.kind == "f"
        except IsvError:
            continue
        inputs = call(decoded.raw)
        if not floats or len(inputs) != (wanted or len(inputs)):
            continue
        if (
            call.form == "tensor in 0–1"
            and np.ptp(inputs, axis=(1, 2)).max() < np.ptp(np.asarray(decoded.raw)) / 255 / 100
        ):
            continue  # it divides by 255 itself
        if on_rgb and not decoded.error and np.abs(on_rgb[1]).max() < USUAL < FAR_OUT < np.abs(inputs).max():
            return None
        _warn_if_clipped(call, decoded, inputs)
        return inputs, _measure_box(call, decoded)
    return None


def _in_form_of(decoded: DecodedImage, numbers: NDArray[Any]) -> Raw:
    if not isinstance(decoded.raw, Image.Image):
        return numbers
    return Image.frombytes(decoded.raw.mode, decoded.raw.size, numbers.tobytes())


def _warn_if_clipped(call: CallingConvention, decoded: DecodedImage, inputs: Inputs) -> None:
    numbers = np.asarray(decoded.raw)
    if numbers.max() <= 255:
        return
    if np.array_equal(call(_in_form_of(decoded, np.minimum(numbers, 255).astype(numbers.dtype))), inputs):
        warn(
            f"preprocess= cuts this image's values, which reach {numbers.max():g}, off at 255, as Pillow's "
            "convert() does. If the model was not trained so, scale the image to 8 bits first."
        )


def _measure_box(call: CallingConvention, decoded: DecodedImage) -> Edges:
    numbers, size = np.asarray(decoded.raw), decoded.image.size
    if numbers.min() == numbers.max():  # a blank baseline, whose place matters to nobody
        return whole(size)

    def marked(mask: NDArray[np.uint8]) -> Inputs:
        shown = np.broadcast_to(mask if numbers.ndim == 2 else mask[:, :, None], numbers.shape)
        return call(
            _in_form_of(decoded, np.where(shown, numbers.max(), min(numbers.min(), 0)).astype(numbers.dtype))
        )

    return require_box(box_from_marks(marked, size)[1], size)
