"""The target for semantic segmenters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.decoding import decode, load
from isv_xai.images.frames import mask_on_input
from isv_xai.images.resampling import resized
from isv_xai.targets.protocol import (
    PROBABILITY,
    Name,
    ResolvedTarget,
    Rows,
    TargetContext,
    check_names,
    load_npy,
)
from isv_xai.targets.readers import class_maps
from isv_xai.targets.score_kinds import SCORE, SLACK, class_ranks, readout


@dataclass(frozen=True, eq=False)
class Segment:
    """A class's mean probability over some pixels of a segmenter's map.

    Args:
        label: The class's index or name. Default: the class that covers most, and class 0 only if there
            is no other.
        mask: An array, image or file of the original's size or the input's, which is not 0 on the pixels
            that count. Default: the pixels predicted to be of the class.

    Example:
        >>> Segment("person")
        Segment(label='person', mask=None)
    """

    label: Name = None
    mask: Any = None
    read = staticmethod(class_maps)

    def __post_init__(self) -> None:
        check_names(self, self.label)
        if self.mask is not None:
            object.__setattr__(self, "mask", _read_mask(self.mask))

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        width, height_and_width = context.ends.shape[1], context.ends.shape[2:]
        output, classes = _kind_of_map(context), context.classes.fitted(width)
        pixels = context.ends[1].reshape(width, -1).T
        mask = None if self.mask is None else _placed(self.mask, context)

        def where(label: int) -> NDArray[np.bool_]:
            shown = _predicted(output, pixels, [label]).reshape(1, *height_and_width)
            return np.asarray(
                resized(shown, (context.shape[1], context.shape[0]), Image.Resampling.NEAREST)[0] > 0
            )

        def weights_of(mask: NDArray[np.bool_]) -> Floats:
            return (
                resized(mask[None], height_and_width[::-1], Image.Resampling.BOX).astype(np.float64).ravel()
            )

        def present() -> Integers:
            """The predicted classes, the largest first."""
            inside = pixels if mask is None else pixels[weights_of(mask) > 0]
            areas = _predicted(output, inside, list(range(len(classes.names)))).sum(axis=0)
            return np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]

        if self.label is None:
            index = int(min(present(), key=lambda label: label == 0, default=0))
        else:
            index = classes.index(self.label)
        if not (chosen := where(index) if mask is None else mask).any():
            listed = ", ".join(repr(classes.names[label]) for label in present()[:8]) or "no class"
            raise IsvError(
                f"The model gives no pixel to {classes.names[index]!r}; it finds {listed}. "
                "Choose another class, or pass Segment(label, mask=...)."
            )
        weights = weights_of(chosen)
        counted, own = np.flatnonzero(weights), readout(output, width, [index])
        weights = weights[counted] / weights.sum()

        def mean(rows: Rows) -> Floats:
            each = (own(row.reshape(width, -1)[:, counted].T)[:, 0] for row in rows)
            return np.minimum([weights @ (1 / (1 + np.exp(-odds))) for odds in each], 1)

        return ResolvedTarget(
            Segment(index, chosen),
            mean,  # with no link: it is a sum over pixels, which log-odds would bend
            classes.names[index],
            PROBABILITY,
            index=index,
            output=output,
            mask=chosen,
        )


def _kind_of_map(context: TargetContext) -> str:
    if context.output == SCORE:
        raise IsvError("Segment needs classes, but the model's output is 'score'. Pass target=function.")
    if context.output != "auto":
        return context.output
    if context.whole_numbers:
        raise IsvError(
            "The model returns a map of integers, and Segment needs the scores behind the labels. Return "
            "those; or, if these are scores, state output='bytes' or output='logits'."
        )
    return "probabilities" if context.ends.min() >= 0 and context.ends.max() <= 1 else "logits"


def _predicted(output: str, pixels: Rows, labels: list[int]) -> NDArray[np.bool_]:
    """Whether each pixel is of each of these classes. Independent classes may share one."""
    softmax = output != "probabilities" or (np.abs(pixels.sum(axis=1) - 1) <= SLACK).all()
    if output == "multilabel" or not softmax:
        return readout(output, pixels.shape[1], labels)(pixels) > 0
    return np.asarray(class_ranks(output, pixels).argmax(axis=1)[:, None] == labels)


def _read_mask(given: Any) -> NDArray[np.bool_]:
    if is_array(given := load_npy(given)):
        numbers = to_numpy(given)
        numbers = numbers.squeeze() if numbers.ndim > 2 else numbers
    elif isinstance(given, list | tuple | int | float):
        raise IsvError(f"mask= is a {type(given).__name__}. Pass an array, an image or a file.")
    else:
        image = load(given, "The mask") if isinstance(given, Image.Image) else decode(given)
        numbers = np.asarray(image if len(image.getbands()) == 1 else image.convert("L"))
    if numbers.ndim != 2 or numbers.dtype.kind not in "biuf":
        raise IsvError(
            f"mask= holds {numbers.dtype} of shape {numbers.shape}. Pass (height, width) booleans."
        )
    if len(np.unique(numbers[numbers != 0])) > 1:
        raise IsvError("mask= has more than two values. Pass one such as labels == 15, or scores > 0.5.")
    return np.asarray(numbers != 0)


def _placed(mask: NDArray[np.bool_], context: TargetContext) -> NDArray[np.bool_]:
    if mask.shape == context.frame.size[::-1]:
        mask = mask_on_input(context.frame, context.shape, mask)
    elif mask.shape != context.shape:
        raise IsvError(
            f"mask= has shape {mask.shape}. Pass the original's, {context.frame.size[::-1]}, "
            f"or the input's, {context.shape}."
        )
    if not mask.any():
        raise IsvError("mask= is empty in the part that the model sees. Check it, or pass fit='resize'.")
    return mask
