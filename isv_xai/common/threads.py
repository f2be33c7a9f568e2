"""Array work shared among a few threads, with the same result on any number of cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, islice
from typing import TypeVar

from threadpoolctl import threadpool_limits

from isv_xai.common.locks import ForkSafeLock

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 4
_LIMITS = ForkSafeLock()  # they are the whole process's


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, so that rounding does not depend on the machine's cores."""
    with _LIMITS, threadpool_limits(1):
        yield


def thread_count() -> int:
    """How many items `in_threads` works on at once."""
    return min(MAX_THREADS, os.cpu_count() or 1)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map `work` over `items` in threads, in order, holding few results. Keep BLAS to one thread."""
    count, left = thread_count(), iter(items)
    first = list(islice(left, 2))
    if len(first) < 2:  # starting a thread can take longer than the work
        yield from map(work, first)
        return
    left = chain(first, left)
    with ThreadPoolExecutor(count) as pool:
        running = [pool.submit(work, item) for item in islice(left, count)]
        while running:
            result = running.pop(0).result()
            running += [pool.submit(work, item) for item in islice(left, 1)]
            yield result
