"""Preprocessing given as a function. What it does to colours and positions is measured on test cards."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NoReturn

import numpy as np
from PIL import Image

from isv_xai.errors import IsvError, IsvWarning
from isv_xai.games.blackbox import Floats
from isv_xai.images.colours import Colours, Inputs
from isv_xai.images.conventions import Call, calls, has_channels_last, is_composed
from isv_xai.images.placing import TOLERANCE, by_marks, place, required
from isv_xai.images.preprocessing import Box, Preprocessing, whole
from isv_xai.images.reading import Picture

CARDS = ((512, 384), (400, 520))
REPEATS = 12  # a flip of half of the pictures goes unseen once in 2,000 times
# From black to white on a model's scale. Far less means that 0–1 was divided by 255 again.
LEAST_SPAN, MOST_SPAN = 0.05, 20.0
FAR_OUT = 100.0  # what 16 bits come to in a transform that was written for 8


def from_transform(transform: Callable[..., Any], channels: int | None = None) -> Preprocessing:
    """`channels` is what the model seems to take: a transform written for grey files is given grey."""
    _refuse_random_steps(transform)
    try:
        call, guess = _calling_convention(transform, channels)
    except IsvError as error:  # it may yet take the picture itself, with its 16 bits or its further bands
        refuse = partial(_raise, error)
        return Preprocessing(
            None, refuse, refuse, None, unabridged=partial(_unabridged, transform, channels, None)
        )
    first = call(_sample())
    if not all(np.array_equal(first, call(_sample()), equal_nan=True) for _ in range(REPEATS - 1)):
        raise IsvError("preprocess= is random. Pass the model's evaluation transform, not its training one.")
    colours = _measure_colours(call)
    geometry = lru_cache(maxsize=256)(partial(place, call, colours))
    sizes = {geometry(card)[0] for card in CARDS}
    return Preprocessing(
        colours,
        call,
        geometry,
        sizes.pop() if len(sizes) == 1 else None,
        channels_last=has_channels_last(call.result(_sample())),
        guess=guess,
        unabridged=partial(_unabridged, transform, channels, call),
    )


def _raise(error: IsvError, *_: Any) -> NoReturn:
    raise IsvError(str(error)) from error.__cause__


def _sample() -> Image.Image:
    """Black, white and colours, with no symmetry."""
    coarse = np.random.default_rng(0).integers(0, 256, (12, 16, 3), dtype=np.uint8)
    coarse[4:6, 6:8], coarse[6:8, 8:10] = 0, 255
    return Image.fromarray(coarse).resize(CARDS[0], Image.Resampling.NEAREST)


def _refuse_random_steps(transform: Any) -> None:
    """By name or by chance, since a rare step can leave every test card alone."""
    name, chance = type(transform).__name__, getattr(transform, "p", 1)
    named = name.startswith("Rand") or name.endswith(("Augment", "AugmentWide", "Jitter"))
    if (named and chance != 0) or (isinstance(chance, float) and 0 < chance < 1):
        raise IsvError(f"preprocess= has the random step {name}. Pass the model's evaluation transform.")
    steps = getattr(transform, "transforms", None)
    for step in steps if isinstance(steps, list | tuple) else ():
        _refuse_random_steps(step)


def _calling_convention(transform: Any, channels: int | None) -> tuple[Call, str | None]:
    """The likeliest call that makes what a model takes, and what that assumes if it is in doubt."""
    colour = list(calls(transform, in_8_bits=True))
    working, failures = [], []
    for call in (*colour, *(replace(call, grey=True) for call in colour)):
        try:
            inputs = call(_sample())
        except IsvError as error:
            failures.append(error)
            continue
        fits = channels not in (1, 3) or len(inputs) == channels
        usual = LEAST_SPAN <= np.ptp(inputs) <= MOST_SPAN
        if failures and failures[0].__cause__ is None and not _scales(call):
            continue  # it took the PIL image too, and lacks its last step
        if fits and (usual or call.form in ("PIL image", "keyword")):
            return call, None
        working.append((not fits, bool(np.ptp(inputs) < LEAST_SPAN), len(working), call))
    if not working:
        raise failures[0]
    call = min(working)[-1]
    if call.form == "PIL image" or (call.form == "tensor in 0–1" and is_composed(transform)):
        return call, None
    return call, f"preprocess= takes no PIL image, so it is assumed to take a uint8 RGB {call.form} in 0–255"


def _scales(call: Call) -> bool:
    """Whether the numbers that come out differ from those that go in."""
    grey = 51 / 255 if call.form == "tensor in 0–1" else 51
    inputs = call(Image.new("RGB", CARDS[0], (51,) * 3))
    return not np.allclose(inputs[:, inputs.shape[1] // 2, inputs.shape[2] // 2], grey)


def _measure_colours(apply: Call) -> Colours | None:
    """None unless each channel is a fixed mixture of red, green and blue."""

    def response(*rgb: int) -> Floats:
        inputs = apply(Image.new("RGB", CARDS[0], rgb))
        return inputs[:, inputs.shape[1] // 2, inputs.shape[2] // 2].astype(np.float64)

    with np.errstate(all="ignore"):
        try:
            black, white, mixed = response(0, 0, 0), response(255, 255, 255), response(60, 120, 170)
            primaries = np.stack([response(255, 0, 0), response(0, 255, 0), response(0, 0, 255)], axis=1)
        except IsvError:  # as when it divides by the deviation of a flat card
            return None
        matrix = (primaries - black[:, None]) / 255
        level = np.abs(white - black) / 255
        error = np.abs(np.array([[60, 120, 170], [255, 255, 255]]) @ matrix.T + black - [mixed, white])
        if not (np.isfinite(matrix).all() and (error < TOLERANCE * level).all()):
            return None
    # A conversion to grey rounds each primary; black and white it leaves exact.
    return Colours(matrix * ((white - black) / 255 / matrix.sum(axis=1))[:, None], black)


def _unabridged(
    transform: Any, channels: int | None, in_8_bits: Call | None, picture: Picture
) -> tuple[Inputs, Box] | None:
    """What the transform makes of a picture that 8-bit RGB cannot hold; None if it is not written for one."""
    assert picture.raw is not None
    bands = picture.bands not in (1, 3) and (picture.bands == channels or picture.bands > 4)
    if not (bands or picture.deep or in_8_bits is None):
        return None
    usual = None if in_8_bits is None else in_8_bits(_sample())
    wanted = picture.bands if picture.bands == channels else channels if channels in (1, 3) else None
    wanted = wanted or (None if usual is None or bands else len(usual))
    for call in (
        [replace(in_8_bits, grey=False)]
        if in_8_bits and not bands
        else calls(transform, in_8_bits=not picture.deep)
    ):
        try:
            inputs = call(picture.raw)
        except IsvError:
            continue
        if len(inputs) != (wanted or len(inputs)) or call.result(picture.raw).dtype.kind != "f":
            continue
        if not picture.deep and np.ptp(inputs) < LEAST_SPAN / 10 * np.ptp(picture.raw) / 255:
            continue
        if (
            usual is not None
            and not picture.flaw
            and np.abs(usual).max() < MOST_SPAN / 4 < FAR_OUT < np.abs(inputs).max()
        ):
            return None
        _warn_if_clipped(call, picture, inputs)
        return inputs, _part_shown(call, picture)
    return None


def _like(picture: Picture, numbers: Any) -> Any:
    return Image.fromarray(numbers) if isinstance(picture.raw, Image.Image) else numbers


def _warn_if_clipped(call: Call, picture: Picture, inputs: Inputs) -> None:
    numbers = np.asarray(picture.raw)
    if (
        picture.deep
        and numbers.max() > 255
        and np.array_equal(call(_like(picture, np.minimum(numbers, 255))), inputs)
    ):
        warnings.warn(
            f"preprocess= cuts this image's values, which reach {numbers.max():g}, off at 255, as Pillow's "
            "convert() does. If the model was not trained so, scale the image to 8 bits first.",
            IsvWarning,
            stacklevel=2,
        )


def _part_shown(call: Call, picture: Picture) -> Box:
    numbers = np.asarray(picture.raw)
    low, high = min(numbers.min(), 0), max(numbers.max(), 1)

    def marked(mask: Any) -> Inputs:
        shown = np.broadcast_to(mask if numbers.ndim == 2 else mask[:, :, None], numbers.shape)
        return call(_like(picture, np.where(shown, high, low).astype(numbers.dtype)))

    if numbers.min() == numbers.max():  # a blank baseline, whose place matters to nobody
        return whole(picture.image.size)
    return required(by_marks(marked, picture.image.size)[1], picture.image.size)
