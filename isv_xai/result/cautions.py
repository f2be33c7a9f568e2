"""What a reader should know before trusting an explanation."""

from collections.abc import Collection
from typing import Protocol

from isv_xai.common.wording import counted, percent

LOW_PROBABILITY = 0.01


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


def cautions(result: Scored) -> list[str]:
    """The warnings that a result's own numbers give cause for."""
    found = []
    if result.is_probability and result.score < LOW_PROBABILITY:
        found.append(
            f"The probability of {result.label!r} is {percent(result.score)}, so there is almost "
            "nothing to explain. Choose a class that the model sees in the image."
        )
    elif result.is_probability and result.meaningful and result.score <= result.baseline_score:
        found.append(
            f"The baseline alone gives {result.label!r} {percent(result.baseline_score)}, no less "
            f"than the image's {percent(result.score)}. Consider another baseline."
        )
    if not result.meaningful:
        found.append(
            "All regions have the same value, so the picks mean nothing. "
            "The model may ignore the image, or the image may equal the baseline."
        )
    return found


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
