"""The separate pieces of evidence, as a result reports them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isv_xai.games.grouping import group
from isv_xai.games.selector import Attribution

# Neighbours err alike, so against references a group's error runs this much above that of independent values.
SHARED_ERROR = 1.5


@dataclass(frozen=True)
class Group:
    """A piece of evidence.

    Attributes:
        regions: Its regions, by falling value.
        value: The sum of their Shapley values.
        error: That sum's standard error.
        share: Its part of all the evidence, from 0 to 1.
        picks: The picks among its regions, in the order picked.
    """

    regions: tuple[int, ...]
    value: float
    error: float
    share: float
    picks: tuple[int, ...]


def groups_of(attribution: Attribution, picks: Sequence[int]) -> tuple[Group, ...]:
    """The pieces of evidence, the largest first."""
    values, errors = np.broadcast_arrays(attribution.values, attribution.errors)
    members = sorted(group(attribution), key=lambda regions: -values[regions].sum())
    total = sum(values[regions].sum() for regions in members)
    return tuple(
        Group(
            regions=tuple(regions[np.argsort(-values[regions], kind="stable")].tolist()),
            value=float(values[regions].sum()),
            error=float(np.linalg.norm(errors[regions])) * (SHARED_ERROR if len(regions) > 1 else 1),
            share=float(values[regions].sum() / total),
            picks=tuple(pick for pick in picks if pick in regions),
        )
        for regions in members
    )
