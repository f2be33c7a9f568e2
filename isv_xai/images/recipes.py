"""Preprocessing stated as numbers, under the keys of timm's data configuration."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from PIL import Image

from isv_xai.errors import IsvError, did_you_mean
from isv_xai.games.blackbox import Floats
from isv_xai.images.colours import Colours, Inputs
from isv_xai.images.frames import Edges, Size, whole
from isv_xai.images.levels import MOST_BANDS
from isv_xai.images.preprocessing import Preprocessing, check_input_size
from isv_xai.images.reading import DecodedImage

DEFAULTS: dict[str, Any] = {
    "input_size": None,
    "mean": 0.0,
    "std": 1.0,
    "interpolation": "bicubic",
    "crop_pct": 1.0,
    "crop_mode": "center",
}
CROP_MODES = ("center", "squash", "border")
FILTERS = {method.name.lower(): method for method in Image.Resampling}


def from_recipe(given: Mapping[str, Any], channels: int | None = None) -> Preprocessing:
    """The preprocessing that a recipe states. `channels` is what the model seems to take."""
    check_recipe(given)
    recipe = {**DEFAULTS, **given}
    shape = _shape(recipe["input_size"])
    size = (shape[-1], shape[-2]) if shape else None
    mean, std = _per_channel(recipe, "mean"), _per_channel(recipe, "std")
    stated = shape[0] if len(shape) == 3 else max(len(mean), len(std))
    # A first convolution with other counts may follow a rearranging of RGB, so that is only a hint.
    count = stated if len(shape) == 3 or stated not in (1, 3) else 1 if channels == 1 else 3
    if {len(mean), len(std)} - {1, count}:
        takes = "one channel" if count == 1 else f"{count} channels"
        raise IsvError(
            f"The model takes {takes}, but preprocess= has {len(mean)} means and {len(std)} deviations. "
            "Give one, or one for each."
        )
    colours = None
    if count in (1, 3):
        colours = Colours.standardising(np.broadcast_to(mean, count), np.broadcast_to(std, count))
    resample = FILTERS[recipe["interpolation"]]
    fill = mean if recipe["crop_mode"] == "border" else 0 * mean  # timm's other modes pad with black

    def framed(image: Image.Image, padding: Any) -> Image.Image:
        if size is None:
            return image
        scaled, (left, top) = _scale_and_corner(image.size, size, recipe)
        canvas = Image.new(image.mode, size, padding)
        canvas.paste(image.resize(scaled, resample), (-left, -top))
        return canvas

    def apply(image: Image.Image) -> Inputs:
        if colours is None:
            raise IsvError(f"The model takes {count} bands. Pass an array or a file that has as many.")
        padding = tuple(round(255 * level) for level in np.broadcast_to(fill, 3))
        return colours.to_inputs(np.asarray(framed(image, padding)))

    def high_bit_depth(decoded: DecodedImage) -> tuple[Inputs, Edges] | None:
        if decoded.bands in (1, 3) or decoded.bands != (
            count if colours is None or stated == 3 else channels
        ):
            return None
        if decoded.warning:
            decoded.check()
        bands = np.asarray(decoded.raw).transpose(2, 0, 1)
        top = 1 if bands.dtype.kind in "fb" else 0xFFFF if decoded.deep else 0xFF
        made = [
            np.asarray(framed(Image.fromarray(band.astype(np.float32) / top), float(padding)))
            for band, padding in zip(bands, np.broadcast_to(fill, len(bands)), strict=True)
        ]
        inputs = (np.stack(made) - mean[:, None, None]) / std[:, None, None]
        return inputs.astype(np.float32), geometry(decoded.image.size)[1]

    def geometry(original: Size) -> tuple[Size, Edges]:
        if size is None:
            return original, whole(original)
        scaled, (left, top) = _scale_and_corner(original, size, recipe)
        xs = [x * original[0] / scaled[0] for x in (left, left + size[0])]
        ys = [y * original[1] / scaled[1] for y in (top, top + size[1])]
        return size, (xs[0], ys[0], xs[1], ys[1])

    return Preprocessing(colours, apply, geometry, size, resample, high_bit_depth=high_bit_depth)


def check_recipe(given: Mapping[str, Any]) -> None:
    for key in given:
        if key not in DEFAULTS:
            hint = did_you_mean(str(key), DEFAULTS) or f" Its keys are {', '.join(DEFAULTS)}."
            raise IsvError(f"preprocess= has no key {key!r}.{hint}")
    recipe = {**DEFAULTS, **given}
    for key, choices in (("interpolation", tuple(FILTERS)), ("crop_mode", CROP_MODES)):
        if recipe[key] not in choices:
            raise IsvError(f"preprocess= has {key} {recipe[key]!r}. Choose one of {', '.join(choices)}.")
    if not isinstance(recipe["crop_pct"], Real) or not 0.1 <= float(recipe["crop_pct"]) <= 2:
        raise IsvError(
            f"preprocess= has crop_pct {recipe['crop_pct']!r}. Pass the share kept, such as 0.875."
        )
    _shape(recipe["input_size"])
    _per_channel(recipe, "mean")
    if (_per_channel(recipe, "std") <= 0).any():
        raise IsvError(f"preprocess= has std {recipe['std']!r}. Pass numbers above 0.")


def _shape(given: Any) -> tuple[int, ...]:
    if given is None:
        return ()
    shape = (given, given) if isinstance(given, int) else given
    counts = isinstance(shape, list | tuple) and all(isinstance(n, int | np.integer) and n > 0 for n in shape)
    if not counts or not (len(shape) == 2 or (len(shape) == 3 and shape[0] <= MOST_BANDS)):
        raise IsvError(f"input_size={given!r} is not usable. Pass a side, (H, W) or (C, H, W).")
    check_input_size((shape[-1], shape[-2]))
    return tuple(map(int, shape))


def _per_channel(recipe: Mapping[str, Any], key: str) -> Floats:
    try:
        numbers = np.asarray(recipe[key], dtype=np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not 0 < len(numbers) <= MOST_BANDS or not np.isfinite(numbers).all():
        raise IsvError(f"preprocess= has {key} {recipe[key]!r}. Pass one number, or one for each channel.")
    if key == "mean" and numbers.max() > 1:
        raise IsvError(
            f"preprocess= has mean {recipe[key]!r}, but pixels are in 0–1. Divide mean and std by 255."
        )
    return numbers


def _scale_and_corner(original: Size, size: Size, recipe: Mapping[str, Any]) -> tuple[Size, tuple[int, int]]:
    """What the image is resized to, and the crop's corner in that, both rounded as timm rounds them."""
    goal = (math.floor(size[0] / recipe["crop_pct"]), math.floor(size[1] / recipe["crop_pct"]))
    ratios = [side / wanted for side, wanted in zip(original, goal, strict=True)]
    mode = recipe["crop_mode"]
    if mode == "squash":
        width, height = goal
    elif mode == "center" and goal[0] == goal[1]:
        width, height = (goal[0] * side // min(original) for side in original)
    else:
        ratio = max(ratios) if mode == "border" else min(ratios)
        width, height = (max(round(side / ratio), 1) for side in original)
    left, top = (round(gap / 2) if gap >= 0 else -(-gap // 2) for gap in (width - size[0], height - size[1]))
    return (width, height), (left, top)
