"""Finding a small set of regions whose hiding changes the prediction."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.estimators.result import Estimate
from isv_xai.games.blackbox import Coalitions, Floats, Integers

MOST_HIDDEN = 0.5  # of the regions; that hiding most of a picture changes its class is no finding
LEAST_RANKED = 20


class Witness:
    """Sees every precise evaluation, and keeps the fewest hidden regions that changed the prediction."""

    def __init__(self, ranks: Callable[[NDArray[Any]], Floats], full: NDArray[Any]) -> None:
        """`ranks` turns raw outputs into a number for each class, of which the highest is the prediction."""
        self._ranks = ranks
        self.predicted = int(ranks(full[None]).argmax())
        self.hidden: Integers | None = None
        self.winner = self.predicted

    def see(self, coalitions: Coalitions, outputs: NDArray[Any]) -> None:
        counts = (~coalitions).sum(axis=1)
        most = MOST_HIDDEN * coalitions.shape[1] if self.hidden is None else len(self.hidden) - 1
        fewer = np.flatnonzero((counts > 0) & (counts <= most))
        if len(fewer) and len(changed := fewer[self.leads(outputs[fewer]) < 0]):
            best = changed[counts[changed].argmin()]
            self.hidden = np.flatnonzero(~coalitions[best])
            self.winner = int(self._ranks(outputs[best : best + 1]).argmax())

    def leads(self, outputs: NDArray[Any]) -> Floats:
        """How far the predicted class is ahead of its best rival."""
        ranks = self._ranks(outputs)
        return np.asarray(ranks[:, self.predicted] - np.delete(ranks, self.predicted, axis=1).max(axis=1))


def search(
    leads: Callable[[Coalitions], Floats], estimate: Estimate, evaluations: int, deadline: float = inf
) -> None:
    """Ask `leads` about at most `evaluations` coalitions, for its witness to see.

    The fitted game and the values each give an order of hiding, and bisection finds how much is needed.
    Then the model itself ranks those regions and the next ones, one by one, and the bisection is repeated.
    """
    n = len(estimate.values)
    asked: dict[frozenset[int], float] = {}

    def lead(hidden: Iterable[int]) -> float:
        if (key := frozenset(hidden)) not in asked:
            if len(asked) == evaluations or monotonic() > deadline:
                raise _Spent
            asked[key] = float(leads(~np.isin(np.arange(n), list(key))[None])[0])
        return asked[key]

    def needed(order: list[int], enough: int) -> int:
        """The shortest start of `order` that changes the prediction; `enough` if none shorter is found."""
        return bisect_left(range(enough), True, lo=1, key=lambda count: lead(order[:count]) < 0)

    with suppress(_Spent):
        order = _hiding_order(estimate)
        count = needed(order, len(order) + 1)
        by_value = np.argsort(-estimate.values, kind="stable")[: len(order)].tolist()
        if lead(by_value[: count - 1]) < 0:  # the fit saw few coalitions that hide so little
            order, count = by_value, needed(by_value, count - 1)
        if count > len(order):
            return
        while count > 1 and (room := evaluations - len(asked) - count.bit_length() - 1) > 1:
            # Ranked one short of enough. The first regions are the least in doubt.
            hidden, width = set(order[: count - 1]), min(room, max(2 * count, LEAST_RANKED))
            start = max(count - width // 2, 0)
            doubtful = order[start : start + width]
            before = len(asked)
            harm = {each: lead(hidden - {each}) - lead(hidden | {each}) for each in doubtful}
            order[start : start + width] = sorted(doubtful, key=lambda each: -harm[each])
            if lead(order[: count - 1]) < 0:
                count = needed(order, count - 1)
            elif len(asked) == before:  # nothing new is left to try
                return


class _Spent(Exception):
    """Ends the search."""


def _hiding_order(estimate: Estimate) -> list[int]:
    """Each time, the region whose hiding the fitted game expects to hurt most; with no fit, by value."""
    shown = np.ones(len(estimate.values), dtype=bool)
    order = []
    for _ in range(int(MOST_HIDDEN * len(shown))):
        changes = -estimate.values if estimate.changes is None else estimate.changes(shown[None])[0]
        order.append(int(np.where(shown, changes, np.inf).argmin()))
        shown[order[-1]] = False
    return order
