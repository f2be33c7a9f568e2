"""The ways of picking k regions that a study compares: top-k, each α, and two controls."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from isv_xai.games.blackbox import Floats, Integers
from isv_xai.games.selector import select
from isv_xai.result.explanation import Explanation

TOP_K, SPREAD, RANDOM = "top-k", "spread", "random"


@dataclass(frozen=True)
class Picks:
    method: str
    alpha: float | None  # None for a control
    regions: Integers
    guarded: int = 0  # how many were charged by the selector's rule for small row sums


def method_name(alpha: float) -> str:
    return f"alpha={alpha:.15g}" if alpha else TOP_K


def all_picks(
    result: Explanation, k: int, alphas: tuple[float, ...], rng: np.random.Generator
) -> list[Picks]:
    selections = {alpha: select(result.values, result.matrix, k, alpha) for alpha in (0.0, *alphas)}
    return [
        *(Picks(method_name(a), a, np.array(s.picks), len(s.guarded)) for a, s in selections.items()),
        Picks(SPREAD, None, spread_top_k(result.values, result.segments, k)),
        Picks(RANDOM, None, rng.permutation(len(result.values))[:k]),
    ]


def spread_top_k(values: Floats, segments: Integers, k: int) -> Integers:
    """The highest values among regions that touch no earlier pick; once none is left, among all."""
    touching = np.zeros((len(values), len(values)), dtype=bool)
    touching[segments[1:], segments[:-1]] = touching[segments[:, 1:], segments[:, :-1]] = True
    touching |= touching.T
    left = [int(region) for region in np.argsort(-values, kind="stable")]
    picks: list[int] = []
    for _ in range(k):
        blocked = np.asarray(touching[picks].any(axis=0))
        picks.append(next((region for region in left if not blocked[region]), left[0]))
        left.remove(picks[-1])
    return np.array(picks)


def centres(segments: Integers) -> Floats:
    """Each region's centre of mass, as a share of the picture's diagonal."""
    sums = [np.bincount(segments.ravel(), axis.ravel()) for axis in np.indices(segments.shape)]
    return np.asarray(
        np.stack(sums, axis=1) / np.bincount(segments.ravel())[:, None] / np.hypot(*segments.shape)
    )


def mean_distance(points: Floats) -> float:
    distances = [np.linalg.norm(one - other) for one, other in combinations(points, 2)]
    return float(np.mean(distances)) if distances else 0.0
