"""What a reader should know before trusting an explanation."""

import warnings
from typing import Protocol

from isv_xai.common.wording import percent
from isv_xai.errors import IsvWarning

LOW_PROBABILITY = 0.01


class Scored(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def probability(self) -> float: ...
    @property
    def baseline_probability(self) -> float: ...
    @property
    def is_probability(self) -> bool: ...
    @property
    def meaningful(self) -> bool: ...


def cautions(result: Scored) -> list[str]:
    found = []
    if result.is_probability and result.probability < LOW_PROBABILITY:
        found.append(
            f"The probability of {result.label!r} is {percent(result.probability)}, so there is almost "
            "nothing to explain. Choose a class that the model sees in the image."
        )
    elif result.is_probability and result.meaningful and result.probability <= result.baseline_probability:
        found.append(
            f"The baseline alone gives {result.label!r} {percent(result.baseline_probability)}, no less "
            f"than the image's {percent(result.probability)}. Consider another baseline."
        )
    if not result.meaningful:
        found.append(
            "All regions have the same value, so the picks mean nothing. "
            "The model may ignore the image, or the image may equal the baseline."
        )
    return found


def warn_about(result: Scored, stacklevel: int = 2) -> None:
    """`stacklevel` counts from the caller, as in `warnings.warn`."""
    for caution in cautions(result):
        warnings.warn(caution, IsvWarning, stacklevel=stacklevel + 1)
