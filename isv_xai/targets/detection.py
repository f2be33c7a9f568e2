"""One detected object, scored as in D-RISE (Petsiuk et al., CVPR 2021)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats
from isv_xai.images.frames import box_on_input
from isv_xai.targets.protocol import Name, Names, ResolvedTarget, Rows, TargetContext, check_names
from isv_xai.targets.readers import MOST_LABELS, predictions

FAINT = 0.1  # a match under this is hardly a detection
SHOWN = 5  # classes that a message lists


@dataclass(frozen=True)
class Detection:
    """The highest class score × overlap (IoU) with one box, among all that the model detects.

    Whichever of `label` and `box` is left out is that of the strongest detection that fits the other.

    Args:
        label: The class's index or name.
        box: Left, top, right and bottom, in the original image's pixels.

    Example:
        >>> Detection("cat", box=[10, 20, 110, 90])
        Detection(label='cat', box=(10.0, 20.0, 110.0, 90.0))
    """

    label: Name = None
    box: Any = None
    read = staticmethod(predictions)

    def __post_init__(self) -> None:
        check_names(self, self.label)
        if self.box is not None:
            object.__setattr__(self, "box", _checked(self.box))

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        if not context.detects:
            raise IsvError(
                "The model returns no detections. Detection needs a dictionary of 'boxes', 'scores' and "
                "'labels' for each image, or 'logits' and 'pred_boxes' for the batch."
            )
        output, warning = _kind_of_logits(context)
        boxes, labels, scores = (each[0] for each in _unpacked(context.ends[1:], output))
        classes = _classes(context.classes, labels)
        sides = np.tile(context.shape[::-1], 2)
        fits = scores * (boxes[:, 2:] > boxes[:, :2]).all(axis=1, keepdims=True)
        found = _strongest(classes, labels, fits)
        if self.box is not None:
            box = np.array(box_on_input(context.frame, context.shape, self.box)) / sides
            if not _iou(np.array([0, 0, 1, 1]), box):
                raise IsvError(
                    f"The box {self.box} lies outside the part of the image that the model sees, "
                    f"{tuple(map(round, context.frame.box))}. Give it in the original's pixels, or pass "
                    "fit='resize'."
                )
            fits = fits * _iou(boxes, box)[:, None]
        if self.label is not None:
            index = classes.index(self.label)
            fits = fits * (labels == index)
        best = np.unravel_index(fits.argmax(), fits.shape)
        if not fits[best] > 0 and (self.label is None or self.box is None):
            what = "nothing" if self.label is None else f"no {classes.names[index]!r}"
            raise IsvError(f"The model detects {what}{'' if self.box is None else ' in that box'}. {found}")
        index = int(labels[best]) if self.label is None else index
        box = boxes[best[0]] if self.box is None else box
        if fits[best] < FAINT:
            faint = f"The best match for {classes.names[index]!r} is only {fits[best]:.2g}. {found}"
            warning = " ".join(filter(None, [warning, faint]))

        def match(rows: Rows) -> Floats:
            boxes, labels, scores = _unpacked(rows, output)
            own = (scores * (labels == index)).max(axis=2)
            return np.asarray((own * _iou(boxes, box)).max(axis=1))

        target = Detection(index, box * sides)
        return ResolvedTarget(
            target,
            match,  # with no link: as log-odds, its errors measured larger and its intervals too narrow
            classes.names[index],
            "match",
            index=index,
            output=output,
            box=target.box,
            warning=warning,
        )


def _checked(box: Any) -> tuple[float, ...]:
    try:
        left, top, right, bottom = sides = tuple(map(float, to_numpy(box).ravel() if is_array(box) else box))
        if left < right and top < bottom and np.isfinite(sides).all() and not isinstance(box, str):
            return sides
    except (TypeError, ValueError):
        pass
    raise IsvError(f"box={box!r:.60} is no box. Pass (left, top, right, bottom) in the original's pixels.")


def _has_logits(rows: Rows) -> bool:
    return bool(rows[0, 0, 4] < 0)


def _kind_of_logits(context: TargetContext) -> tuple[str, str | None]:
    """The kind of a detector's scores: DETR has a softmax ending in "no object", its successors sigmoids."""
    if not _has_logits(context.ends):
        if context.ends[..., 5].min() < 0 or context.ends[..., 5].max() > 1:
            raise IsvError("The detector's scores do not lie in 0–1. Return probabilities.")
        return "probabilities", None
    if context.output in ("logits", "multilabel"):
        return context.output, None
    width = context.ends.shape[2] - 5
    if len(context.classes.names) == width - 1 > 0:
        return "logits", None
    output = "multilabel" if width in (1, len(context.classes.names)) else "logits"
    return output, (
        f"The detector's logits are read as output={output!r}. State output='logits' for a softmax whose "
        "last class is no object, or output='multilabel' for independent ones."
    )


def _unpacked(rows: Rows, output: str) -> tuple[Floats, Rows, Floats]:
    """Boxes, shape (B, Q, 4), and labels and their scores, shape (B, Q, C)."""
    boxes, label, scores = np.split(rows.astype(np.float64), [4, 5], axis=2)
    if not _has_logits(rows):
        return boxes, np.rint(label * MOST_LABELS).astype(int), scores
    if output == "logits":
        scores = np.exp(scores - scores.max(axis=2, keepdims=True))
        scores = (scores / scores.sum(axis=2, keepdims=True))[..., :-1]
    else:
        scores = np.exp(-np.logaddexp(0, -scores))
    return boxes, np.broadcast_to(np.arange(scores.shape[2]), scores.shape), scores


def _classes(classes: Names, labels: Rows) -> Names:
    if labels.shape[1] > 1:
        return classes.fitted(labels.shape[1])
    if classes.names and labels.max() >= len(classes.names):
        raise IsvError(
            f"The model detects class {labels.max()}, but has {len(classes.names):,} names. "
            "Pass labels= with one for each class from 0, the background included."
        )
    return classes if classes.names else classes.fitted(max(MOST_LABELS, labels.max() + 1))


def _iou(boxes: Floats, box: Floats) -> Floats:
    """The intersection over union of each of `boxes` with `box`."""

    def area(low: Floats, high: Floats) -> Floats:
        return np.asarray(np.maximum(high - low, 0).prod(axis=-1))

    shared = area(np.maximum(boxes[..., :2], box[:2]), np.minimum(boxes[..., 2:], box[2:]))
    return shared / (area(boxes[..., :2], boxes[..., 2:]) + area(box[:2], box[2:]) - shared)


def _strongest(classes: Names, labels: Rows, scores: Floats) -> str:
    """A sentence that lists the strongest detected classes, for messages."""
    best: dict[int, float] = {}
    for label, score in zip(labels[scores > 0].tolist(), scores[scores > 0].tolist(), strict=True):
        best[label] = max(score, best.get(label, 0))
    ranked = sorted(best, key=lambda label: -best[label])[:SHOWN]
    ranked = [label for label in ranked if best[label] >= FAINT] or ranked[:1]
    listed = ", ".join(f"{classes.names[label]!r} ({best[label]:.2g})" for label in ranked)
    return f"It finds {listed}." if listed else "Lower its threshold, or pass Detection(label, box=...)."
