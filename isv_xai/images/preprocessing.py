"""From a picture to the model's input, remembering which part of the picture that is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.errors import IsvError
from isv_xai.images.colours import Colours, Inputs
from isv_xai.images.frames import Frame
from isv_xai.images.reading import Normalized, Picture

Size = tuple[int, int]  # width, height
Box = tuple[float, float, float, float]

FITS = ("crop", "resize")
MAX_INPUT_PIXELS = 2048 * 2048
MAX_ASPECT = 50  # resizing the short side of a thinner strip makes a huge picture


@dataclass(frozen=True)
class View:
    """A picture as the model sees it."""

    inputs: Inputs
    pixels: NDArray[np.uint8]  # (H, W, 3)
    frame: Frame


@dataclass(frozen=True)
class Preprocessing:
    colours: Colours
    apply: Callable[[Image.Image], Inputs]  # the model's own resize, crop and scaling
    geometry: Callable[[Size], tuple[Size, Box]]  # for a picture's size, the input's and the part it shows
    size: Size | None  # the input size, if it is the same for every picture
    resample: Image.Resampling = Image.Resampling.BICUBIC
    channels_last: bool = False
    guess: str | None = None  # what was assumed for want of being told
    known: bool = True  # False if nothing at all says how the model's input is scaled

    def view(self, source: Picture | Normalized, fit: str) -> View:
        if isinstance(source, Picture):
            inputs, frame = self._prepare(source, fit)
            return View(inputs, self.colours.draw(inputs), frame)
        colours = self._colours_of(source.inputs)
        size = (source.inputs.shape[2], source.inputs.shape[1])
        if source.fitted or self._place(size, fit)[:2] == (size, whole(size)):
            check_input_size(size)
            inputs = colours.settle(source.inputs) if self.known else source.inputs
            return View(inputs, colours.draw(inputs), Frame(size, whole(size)))
        if not self.known:
            raise IsvError(
                f"This normalised {size[0]}×{size[1]} image needs resizing, but its normalisation is "
                "not known. Pass preprocess=, or resize it first."
            )
        return self.view(Picture(Image.fromarray(colours.draw(source.inputs))), fit)

    def _prepare(self, picture: Picture, fit: str) -> tuple[Inputs, Frame]:
        image = picture.image
        size, box, own = self._place(image.size, fit)
        check_input_size(size)
        if picture.unrounded is not None and (size, box) == (image.size, whole(size)):
            inputs = self.colours.to_inputs(picture.unrounded)
        elif own:
            inputs = self.apply(image)
        else:
            inputs = self.colours.to_inputs(np.asarray(image.resize(size, self.resample)))
        return self.colours.settle(inputs), Frame(image.size, box)

    def _place(self, size: Size, fit: str) -> tuple[Size, Box, bool]:
        """The input's size, the part of the picture it shows, and whether the model's own steps make it."""
        if self.size is not None and fit == "resize":
            return self.size, whole(size), False
        if self.size is not None and max(size) > MAX_ASPECT * min(size):
            raise IsvError(
                f"The image is a {size[0]:,}×{size[1]:,} strip, of which the model's crop would keep "
                "almost nothing. Pass fit='resize', or cut out a part."
            )
        made, box = self.geometry(size)
        if size == self.size and box != whole(size):
            return size, whole(size), False
        return made, box, True

    def _colours_of(self, inputs: Inputs) -> Colours:
        expected = (self.colours.channels,) if self.known else (1, 3)
        if len(inputs) not in expected:
            raise IsvError(
                f"The normalised image has {len(inputs)} channels. Pass {' or '.join(map(str, expected))}."
            )
        return self.colours if self.known else Colours.spanning(inputs)


def whole(size: Size) -> Box:
    return (0.0, 0.0, float(size[0]), float(size[1]))


def check_input_size(size: Size) -> None:
    if size[0] * size[1] > MAX_INPUT_PIXELS:
        raise IsvError(
            f"The model would be sent {size[0]:,}×{size[1]:,} images, above the limit of "
            f"{MAX_INPUT_PIXELS:,} pixels. Pass a preprocess= that resizes, or a smaller image."
        )
