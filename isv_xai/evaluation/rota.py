"""Which worker gets which image, and whether a failure is the image's fault or the worker's."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, field
from typing import Generic, TypeVar

MOST_TRIES = 3  # workers that may fail or die on one image before the image is blamed
MOST_FAULTS = 3  # images in a row that a worker may fail, and another then manage, before it is set aside
Item = TypeVar("Item")


@dataclass(eq=False)
class QueuedItem(Generic[Item]):
    item: Item
    failed_on: list[str] = field(default_factory=list)
    failure: object = None  # the latest


class Rota(Generic[Item]):
    """Reads its items one at a time, so that only those in hand are held."""

    def __init__(self, items: Iterable[Item], faults: Counter[str]) -> None:
        """`faults` counts, for each worker, the items in a row that were its fault. It outlives the rota."""
        self._items, self._faults = iter(items), faults
        self._again: list[QueuedItem[Item]] = []
        self._doubts = Counter[str]()  # failures whose item no other worker has finished with

    def take(self, worker: str) -> QueuedItem[Item] | None:
        for turn in self._again:
            if worker not in turn.failed_on:
                self._again.remove(turn)
                return turn
        # A broken worker fails at once, and would run through the whole data set.
        if self._doubts[worker] >= MOST_FAULTS:
            return None
        return next(map(QueuedItem, self._items), None)

    def managed(self, turn: QueuedItem[Item], worker: str) -> None:
        self._doubts.subtract(turn.failed_on)
        self._faults.update(turn.failed_on)
        self._faults[worker] = 0

    def failed(self, turn: QueuedItem[Item], worker: str, failure: object) -> None:
        turn.failed_on.append(worker)
        turn.failure = failure
        self._doubts[worker] += 1
        self._again.append(turn)

    def hopeless(self, workers: Set[str]) -> Iterator[QueuedItem[Item]]:
        """Gives up the items that have failed often enough, or on all of these workers."""
        for turn in list(self._again):
            if len(turn.failed_on) >= MOST_TRIES or workers <= set(turn.failed_on):
                self._again.remove(turn)
                self._doubts.subtract(turn.failed_on)
                yield turn
