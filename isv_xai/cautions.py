"""What a reader should know before trusting an explanation."""

import warnings
from typing import TYPE_CHECKING

from isv_xai.errors import IsvWarning

if TYPE_CHECKING:
    from isv_xai.explanation import Explanation

LOW_PROBABILITY = 0.01


def percent(probability: float) -> str:
    """Three digits, without rounding a small probability to nothing."""
    return f"{100 * probability:.3g}%" if probability >= 1e-5 else "under 0.001%"


def cautions(result: "Explanation") -> list[str]:
    found = []
    if result.probability < LOW_PROBABILITY:
        found.append(
            f"The probability of {result.label!r} is {percent(result.probability)}, so there is almost "
            "nothing to explain. Choose a class that the model sees in the image."
        )
    elif result.meaningful and result.probability <= result.baseline_probability:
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


def warn_about(result: "Explanation", stacklevel: int = 2) -> None:
    """`stacklevel` counts from the caller, as in `warnings.warn`."""
    for caution in cautions(result):
        warnings.warn(caution, IsvWarning, stacklevel=stacklevel + 1)
