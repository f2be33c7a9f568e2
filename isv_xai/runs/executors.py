"""Where a run's steps are executed: in this process, or on Dask."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from multiprocessing import current_process
from typing import Protocol, TypeVar

from isv_xai.common.arguments import check_count, check_seconds
from isv_xai.errors import IsvError
from isv_xai.runs.worker import Outcome, Step, Worker, WorkerConfig

Item = TypeVar("Item")
Notify = Callable[[str], None]


class Executor(Protocol):
    def map(self, step: Step, items: Iterable[Item]) -> Iterator[tuple[Item, Outcome]]:
        """Each item with its outcome, in any order. Items are read only as workers become free."""


@dataclass(frozen=True)
class ExecutorConfig:
    """Which executor to use. The default is this process.

    Attributes:
        workers: start a local Dask cluster of this many processes.
        scheduler: join the Dask scheduler at this address.
        wait: the seconds without any worker after which the run stops.
    """

    workers: int | None = None
    scheduler: str | None = None
    wait: float = 3600

    def __post_init__(self) -> None:
        workers, scheduler = self.workers, self.scheduler
        if workers is not None and getattr(current_process(), "_inheriting", False):
            raise SystemExit(1)  # a starting worker that imports an unguarded script; its parent explains
        check_seconds("wait", self.wait)
        if workers is not None and scheduler is not None:
            raise IsvError("workers starts a cluster and scheduler joins one. Give only one of them.")
        if workers is not None:
            check_count("workers", workers, least=1)
            if workers > (most := 4 * (os.cpu_count() or 1)):
                raise IsvError(
                    f"workers={workers} would swamp this machine. Pass at most {most}, or use a scheduler."
                )
        if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
            raise IsvError(
                f"scheduler={scheduler!r} is not an address. Pass one such as tcp://127.0.0.1:8786."
            )
        if (workers or scheduler) and find_spec("distributed") is None:
            raise IsvError("Workers need Dask distributed. Run: pip install 'isv-xai[cluster]'")

    def open(self, config: WorkerConfig, notify: Notify) -> AbstractContextManager[Executor]:
        if self.workers is None and self.scheduler is None:
            return nullcontext(InProcessExecutor(Worker(config)))
        from isv_xai.runs.cluster import open_cluster

        return open_cluster(config, self.workers, self.scheduler, self.wait, notify)


@dataclass(frozen=True)
class InProcessExecutor:
    worker: Worker

    def map(self, step: Step, items: Iterable[Item]) -> Iterator[tuple[Item, Outcome]]:
        return ((item, self.worker.attempt(step, item)) for item in items)
