"""What a reader should know before trusting an explanation."""

import math
from collections.abc import Collection
from typing import Protocol

from isv_xai.common.wording import counted, percent
from isv_xai.images.frames import Frame, clip_box, is_cropped

LOW_PROBABILITY = 0.01
HIGH_BASELINE = 0.75  # of the image's probability


class Scored(Protocol):
    """The attributes of an `Explanation` that its warnings depend on."""

    @property
    def label(self) -> str: ...
    @property
    def score(self) -> float: ...
    @property
    def baseline_score(self) -> float: ...
    @property
    def is_probability(self) -> bool: ...
    @property
    def meaningful(self) -> bool: ...
    @property
    def frame(self) -> Frame: ...


def cautions(result: Scored) -> list[str]:
    """The warnings that a result's own numbers give cause for."""
    found = []
    if result.is_probability and result.score < LOW_PROBABILITY:
        found.append(_unseen_class(result))
    elif (
        result.is_probability and result.meaningful and result.baseline_score >= HIGH_BASELINE * result.score
    ):
        found.append(
            f"The baseline alone gives {result.label!r} {percent(result.baseline_score)}, against the "
            f"image's {percent(result.score)}, which leaves little to explain. "
            'Use scale="log_odds" (--scale log_odds), or another baseline.'
        )
    if not result.meaningful:
        found.append(
            "All regions have the same value, so the picks mean nothing. "
            "The model may ignore the image, or the image may equal the baseline."
        )
    return found


def _unseen_class(result: Scored) -> str:
    message = (
        f"The probability of {result.label!r} is {percent(result.score)}, so there is almost "
        "nothing to explain. Choose a class that the model sees in the image."
    )
    if not is_cropped(result.frame):
        return message
    left, top, right, bottom = clip_box(result.frame, result.frame.box)
    lost = 1 - (right - left) * (bottom - top) / math.prod(result.frame.size)
    return (
        f"{message} The model's crop cuts off {percent(lost)} of the image: "
        'if the class lies there, use fit="resize" (--fit resize).'
    )


def shortage(picks: Collection[int], evidence: Collection[int]) -> str | None:
    """A sentence on the picks that carry no evidence. It is no warning, since the other picks still hold."""
    idle = len(set(picks) - set(evidence))
    if not idle:
        return None
    if not evidence:
        return "No region clearly counts for this result, so no pick is evidence."
    lacking = f"{idle} of the {counted(len(picks), 'pick')} {'is' if idle == 1 else 'are'} no evidence."
    if len(evidence) >= len(picks):
        return lacking
    verb = "counts" if len(evidence) == 1 else "count"
    return f"Only {counted(len(evidence), 'region')} clearly {verb} for this result, so {lacking}"
