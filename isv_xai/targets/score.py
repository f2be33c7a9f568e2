"""A raw output in its own units: a regression value, or a logit."""

from dataclasses import dataclass
from typing import Any

from isv_xai.errors import IsvError


@dataclass(frozen=True)
class Score:
    """The output of this index or name, as the model returns it. Default: the highest."""

    index: int | str | None = None


def without_scores(target: Any) -> tuple[Any, bool]:
    """The target with each `Score` replaced by its index, and whether there were any."""
    if isinstance(target, Score):
        return target.index, True
    if not isinstance(target, list | tuple) or not any(isinstance(one, Score) for one in target):
        return target, False
    if not all(isinstance(one, Score) for one in target):
        raise IsvError("target= mixes scores and classes. Explain them in separate calls.")
    return [one.index for one in target], True
