"""Whether a failure is the image's fault or the worker's, which Dask's own retries cannot tell."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, field
from typing import Generic, TypeVar

MAX_FAILURES = 3  # workers that fail on an image, or images in a row that a worker fails, before it is blamed
Item = TypeVar("Item")


@dataclass(eq=False)
class QueuedItem(Generic[Item]):
    item: Item
    failed_on: set[str] = field(default_factory=set)
    failure: object = None  # the latest


class RetryQueue(Generic[Item]):
    """Hands out items one at a time, and hands an item that failed to another worker."""

    def __init__(self, items: Iterable[Item], faults: Counter[str]) -> None:
        """`faults` counts the items in a row that each worker failed and another did, across queues."""
        self._items, self._faults = iter(items), faults
        self._retries: list[QueuedItem[Item]] = []

    def take(self, worker: str) -> QueuedItem[Item] | None:
        for queued in self._retries:
            if worker not in queued.failed_on:
                self._retries.remove(queued)
                return queued
        # A broken worker fails at once, and would run through the whole data set.
        if len(self._retries) >= MAX_FAILURES:
            return None
        return next(map(QueuedItem, self._items), None)

    def succeeded(self, queued: QueuedItem[Item], worker: str) -> None:
        self._faults.update(queued.failed_on)
        self._faults[worker] = 0

    def failed(self, queued: QueuedItem[Item], worker: str, failure: object) -> None:
        queued.failed_on.add(worker)
        queued.failure = failure
        self._retries.append(queued)

    def give_up(self, workers: Set[str]) -> Iterator[QueuedItem[Item]]:
        """Remove the items that have failed often enough, or on all of these workers."""
        for queued in list(self._retries):
            if len(queued.failed_on) >= MAX_FAILURES or workers <= queued.failed_on:
                self._retries.remove(queued)
                yield queued
