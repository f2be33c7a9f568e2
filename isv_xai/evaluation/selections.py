"""The ways of picking k regions that a study compares: top-k, each α, both selectors, and the rivals."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from isv_xai.games.blackbox import Floats, Integers
from isv_xai.games.selector import SELECTORS
from isv_xai.images.layout import layout_of, touching
from isv_xai.result.explanation import Explanation

TOP_K, SPREAD, RANDOM, OCCLUSION, GRAD_CAM = "top-k", "spread", "random", "occlusion", "grad-cam"


@dataclass(frozen=True)
class Question:
    """The settings that may change between runs, because the saved estimates do not depend on them."""

    k: int
    alphas: tuple[float, ...]  # increasing, without 0
    draws: int
    selector: str

    @property
    def headline(self) -> float:
        """The α that the report leads with: the nearest to the paper's."""
        return min(self.alphas, key=lambda alpha: abs(alpha - 0.5))


@dataclass(frozen=True)
class Picks:
    method: str
    alpha: float | None  # None for a rival
    regions: Integers
    guarded: int = 0  # how many were charged by the paper's rule for small row sums


def method_name(alpha: float) -> str:
    return f"alpha={alpha:.15g}" if alpha else TOP_K


def all_picks(
    result: Explanation, question: Question, rankings: Mapping[str, Floats], rng: np.random.Generator
) -> list[Picks]:
    """`rankings` holds each further rival's score for every region."""
    k = question.k

    def ours(selector: str, alpha: float) -> Picks:
        chosen, own = result.select(k, alpha, selector=selector), selector == question.selector
        name = method_name(alpha) if own else f"{selector} {method_name(alpha)}"
        return Picks(name, alpha if own else None, np.array(chosen.regions), len(chosen.guarded))

    return [
        *(ours(question.selector, alpha) for alpha in (0.0, *question.alphas)),
        Picks(SPREAD, None, spread_top_k(result.values, result.segments, k)),
        Picks(RANDOM, None, rng.permutation(len(result.values))[:k]),
        *(ours(other, question.headline) for other in SELECTORS if other != question.selector),
        *(Picks(name, None, np.argsort(-scores, kind="stable")[:k]) for name, scores in rankings.items()),
    ]


def spread_top_k(values: Floats, segments: Integers, k: int) -> Integers:
    """The highest values among regions that touch no earlier pick; once none is left, among all."""
    touches = touching(segments)
    left = [int(region) for region in np.argsort(-values, kind="stable")]
    picks: list[int] = []
    for _ in range(k):
        blocked = np.asarray(touches[picks].any(axis=0))
        picks.append(next((region for region in left if not blocked[region]), left[0]))
        left.remove(picks[-1])
    return np.array(picks)


def centres(segments: Integers) -> Floats:
    """Each region's centre of mass, as a share of the picture's diagonal."""
    return np.asarray(layout_of(segments).centres / np.hypot(*segments.shape))


def mean_distance(points: Floats) -> float:
    distances = [np.linalg.norm(one - other) for one, other in combinations(points, 2)]
    return float(np.mean(distances)) if distances else 0.0
