"""Preprocessing given as a function. What it does to colours and positions is measured on test cards."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Floats
from isv_xai.images.colours import Colours, Inputs
from isv_xai.images.preprocessing import Box, Preprocessing, Size, check_input_size

Apply = Callable[[Image.Image], Inputs]

CARDS = ((512, 384), (400, 520))
FLAT = 203  # a grey that nobody pads with
TOLERANCE = 2.0  # levels
TOO_MUCH = (
    "preprocess= does more than resize, crop, pad and scale the channels, so regions cannot be mapped back "
    "to the picture. Move the other steps into the model."
)


def from_transform(transform: Callable[..., Any], channels: int | None = None) -> Preprocessing:
    """`channels` is what the model seems to take: a transform written for grey files is given grey."""
    _refuse_random(transform)
    call, sample = _calling_convention(transform, channels)
    channels_last = sample.shape[0] not in (1, 3)

    def apply(image: Image.Image) -> Inputs:
        array = _run(call, image)
        return np.ascontiguousarray(array.transpose(2, 0, 1) if channels_last else array, np.float32)

    colours = _measure_colours(apply)
    geometry = lru_cache(maxsize=256)(partial(_measure_geometry, apply, colours))
    first, second = (geometry(card) for card in CARDS)
    if first != _measure_geometry(apply, colours, CARDS[0]):
        raise IsvError("preprocess= is random. Pass the model's evaluation transform, not its training one.")
    size = first[0] if first[0] == second[0] else None
    return Preprocessing(colours, apply, geometry, size, channels_last=channels_last)


def _refuse_random(transform: Any) -> None:
    """By name, since a random flip can leave every test card alone."""
    for step in getattr(transform, "transforms", [transform]):
        name = type(step).__name__
        if name.startswith("Rand") or name.endswith(("Augment", "AugmentWide", "Jitter")):
            raise IsvError(f"preprocess= has the random step {name}. Pass the model's evaluation transform.")


def _calling_convention(transform: Any, channels: int | None) -> tuple[Callable[..., Any], NDArray[Any]]:
    """A function of an RGB image, and what it makes of a test card."""
    calls = [transform]
    # Only for torch's own transforms is it a convention, not a guess, that a tensor is in 0–1.
    if hasattr(transform, "forward") or hasattr(transform, "transforms"):
        from torchvision.transforms.functional import to_tensor

        try:
            transform(Image.new("RGB", CARDS[0]))
        except Exception:
            calls.append(lambda image: transform(to_tensor(image)))
    if channels == 1:
        calls += [partial(_on_grey, call) for call in calls]
    working, failures = [], []
    for call in calls:
        try:
            working.append((call, _run(call, Image.new("RGB", CARDS[0], (FLAT,) * 3))))
        except IsvError as error:
            failures.append(error)
    if not working:
        raise failures[0]
    return next((pair for pair in working if channels in pair[1].shape[::2]), working[0])


def _on_grey(call: Callable[..., Any], image: Image.Image) -> Any:
    return call(image.convert("L"))


def _run(call: Callable[..., Any], image: Image.Image) -> NDArray[Any]:
    """The result with three axes, the channels being first or last."""
    try:
        with np.errstate(all="ignore"):
            result = call(image)
    except Exception as error:
        raise IsvError(
            f"preprocess= failed on a {image.width}×{image.height} PIL image: {first_line(error)}. "
            "It must turn a PIL image of any size into the model's input."
        ) from error
    if isinstance(result, Mapping) and "pixel_values" in result:  # a transformers image processor
        result = result["pixel_values"][0]
    if not is_array(result):
        raise IsvError(f"preprocess= returned a {type(result).__name__}. End it with ToTensor() or an array.")
    array = to_numpy(result)
    array = array[0] if array.ndim == 4 and len(array) == 1 else array[None] if array.ndim == 2 else array
    if array.ndim != 3 or not {array.shape[0], array.shape[2]} & {1, 3}:
        raise IsvError(f"preprocess= returned shape {array.shape}. Return one image of 1 or 3 channels.")
    return array


def _measure_colours(apply: Apply) -> Colours:
    def response(*rgb: int) -> Floats:
        inputs = apply(Image.new("RGB", CARDS[0], rgb))
        return inputs[:, inputs.shape[1] // 2, inputs.shape[2] // 2].astype(np.float64)

    black, white, mixed = response(0, 0, 0), response(255, 255, 255), response(60, 120, 170)
    primaries = np.stack([response(255, 0, 0), response(0, 255, 0), response(0, 0, 255)], axis=1)
    matrix = (primaries - black[:, None]) / 255
    level = np.abs(white - black) / 255
    error = np.abs(np.array([[60, 120, 170], [255, 255, 255]]) @ matrix.T + black - [mixed, white])
    if not (np.isfinite(matrix).all() and (error < TOLERANCE * level).all()):
        raise IsvError(TOO_MUCH)
    # A conversion to grey rounds each primary; black and white it leaves exact.
    return Colours(matrix * ((white - black) / 255 / matrix.sum(axis=1))[:, None], black)


def _measure_geometry(apply: Apply, colours: Colours, size: Size) -> tuple[Size, Box]:
    """Send a ramp along each axis through the transform, and read off which part comes out."""

    def seen(card: NDArray[Any]) -> Floats:
        image = Image.fromarray(np.rint(card).astype(np.uint8)).resize(size, Image.Resampling.NEAREST)
        inputs = apply(image.convert("RGB"))
        check_input_size((inputs.shape[2], inputs.shape[1]))
        return np.asarray(colours.to_levels(inputs).mean(axis=2))

    picture = np.abs(seen(np.full((1, 1), FLAT)) - FLAT) < 0.75  # as opposed to padding
    across, down = (255 * (np.arange(side) + 0.5) / side for side in size)
    left, right = _span(seen(across[None]), picture, size[0])
    top, bottom = _span(seen(down[:, None]).T, picture.T, size[1])
    return (picture.shape[1], picture.shape[0]), (left, top, right, bottom)


def _span(ramp: Floats, picture: NDArray[np.bool_], length: int) -> tuple[float, float]:
    """Where the first column of a transformed ramp starts and the last one ends, in the original."""
    columns, step = ramp.shape[1], 255 / length
    # Resampling bends a ramp at its ends.
    margin = max(2 * step, 255 / columns) if min(length, columns) >= 8 else 0
    usable = picture & (ramp >= margin) & (ramp <= 255 - margin)
    if not usable.any():
        raise IsvError(TOO_MUCH)
    centres = np.nonzero(usable)[1] + 0.5
    if length == 1 or np.ptp(centres) == 0:
        return 0.0, length
    slope, start = np.polyfit(centres, ramp[usable], 1)
    if slope <= 0 or np.abs(start + slope * centres - ramp[usable]).max() > TOLERANCE + step + slope:
        raise IsvError(TOO_MUCH)
    first, last = start / step, (start + slope * columns) / step
    near = max(0.75 * slope, 0.5) / step + 0.1  # within the measurement's error of the picture's edge
    return (
        0.0 if abs(first) < near else round(first, 2),
        length if abs(last - length) < near else round(last, 2),
    )
