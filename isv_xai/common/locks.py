"""Locks for state that threads share. A forked child finds them unlocked."""

import os
from threading import RLock
from weakref import WeakSet


class ForkSafeLock:
    """A re-entrant lock. The thread that held it at a fork does not exist in the child."""

    def __init__(self) -> None:
        self._lock = RLock()
        _ALL.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()
        self._held = self._lock

    def __exit__(self, *_: object) -> None:
        if self._held is self._lock:  # unless this very thread forked meanwhile
            self._lock.release()

    def __reduce__(self) -> tuple[type["ForkSafeLock"], tuple[()]]:
        return ForkSafeLock, ()


def _reopen() -> None:
    for lock in _ALL:
        lock._lock = RLock()


_ALL: WeakSet[ForkSafeLock] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reopen)

# For whatever is changed for the whole process and put back: warning filters, a caller's module.
PROCESS_LOCK = ForkSafeLock()
