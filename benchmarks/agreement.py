"""How far two seeds' explanations of one image agree."""

import numpy as np

from isv_xai.images.regions import touching


def agreement(first, second):
    near = touching(first.segments) | np.eye(len(first.values), dtype=bool)
    pairs = near[np.ix_(first.regions, second.regions)]
    both_ways = (first, second), (second, first)

    def shared(**how):
        return len(set(first.select(**how).regions) & set(second.select(**how).regions))

    weights = np.maximum(first.values + second.values, 0)
    return {
        "shared": shared(),
        "shared_or_touching": float(pairs.any(axis=0).sum() + pairs.any(axis=1).sum()) / 2,
        "shared_by_top_k": shared(alpha=0),
        "shared_by_divisor": shared(selector="divisor"),
        "shared_by_paper": shared(selector="paper"),
        "firm": sum(len(one.firm) for one, _ in both_ways) / 2,
        "firm_repeated": sum(len(set(one.firm) & set(other.regions)) for one, other in both_ways) / 2,
        "groups_ari": weighted_ari(_labels(first), _labels(second), weights),
        "groups_ari_with_remainder": weighted_ari(
            _labels(first, remainder=True), _labels(second, remainder=True), weights
        ),
        "pieces": (len(first.groups) + len(second.groups)) / 2,
        "remainder": sum(each.remainder.share for each in (first, second) if each.remainder) / 2,
        "shares_within_error": shares_within_error(first, second),
    }


def shares_within_error(first, second, boxes=20):
    """How often the seeds' shares of a random box agree within their 90% interval. Ideally 0.9."""
    rng, size = np.random.default_rng(0), np.array(first.frame.size)
    within = []
    for corner in rng.uniform(0, size / 2, (boxes, 2)):
        one, other = (each.share((*corner, *(corner + size / 2))) for each in (first, second))
        within.append(abs(one.value - other.value) <= 1.645 * np.hypot(one.error, other.error))
    return float(np.mean(within))


def weighted_ari(first, second, weights):
    """The adjusted Rand index of two labellings, over the players that both put in a group (not −1)."""
    both = (first >= 0) & (second >= 0)
    if not weights[both].any():
        return None
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first[both], second[both]), weights[both] / weights[both].sum())
    together, one, other = (np.sum(each**2) for each in (table, table.sum(axis=0), table.sum(axis=1)))
    room = (one + other) / 2 - one * other
    return float((together - one * other) / room) if room > 1e-12 else 1.0


def _labels(result, remainder=False):
    labels = np.full(len(result.values), -1)
    if remainder:
        labels[result.evidence] = len(result.groups)
    for index, group in enumerate(result.groups):
        labels[list(group.regions)] = index
    return labels
