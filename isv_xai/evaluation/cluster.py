"""Running a study on Dask distributed. Each worker has one image at a time."""

import logging
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from time import monotonic, sleep
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, WorkerPlugin, get_worker, wait
from distributed.comm.addressing import get_address_host

from isv_xai.errors import IsvError, first_line
from isv_xai.evaluation.bench import Bench, Job, Recipe, Seat
from isv_xai.evaluation.datasets import Skipped
from isv_xai.evaluation.rota import MOST_FAULTS, QueuedItem, Rota
from isv_xai.evaluation.stopwatch import duration

POLL = 0.5  # seconds between looks at which workers there are
LOOPBACK = "127.0.0.1"
Result = TypeVar("Result")
# For the workers that we start. Dask would have freed memory returned to the system at once, so that
# every large array is paged in anew, and would interrupt each worker a hundred times a second to profile it.
QUICK_WORKERS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@contextmanager
def open_cluster(
    recipe: Recipe, workers: int | None, scheduler: str | None, patience: float, notify: Callable[[str], None]
) -> Iterator["Cluster"]:
    """Start `workers` processes on this machine, or join a scheduler and leave it running afterwards."""
    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            address = stack.enter_context(_local_cluster(workers))
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise IsvError(
                f"Cannot reach a Dask scheduler at {scheduler}: {first_line(error)}. "
                "Start one with `dask scheduler`, and pass its tcp:// address."
            ) from error
        cluster = Cluster(client, recipe, max(1, CPU_COUNT // workers) if workers else None, patience, notify)
        try:
            yield cluster
        finally:
            cluster.close()


class Cluster:
    def __init__(
        self,
        client: Client,
        recipe: Recipe,
        threads: int | None,
        patience: float,
        notify: Callable[[str], None],
    ) -> None:
        self._client = client
        self._threads = threads
        self._patience = patience
        self._notify = notify
        self._faults = Counter[str]()
        self._aside: set[str] = set()
        self._name = f"isv-xai-{uuid.uuid4().hex}"
        self._ranks: dict[str, int] = {}
        self._loading: dict[str, Future[None]] = {}
        try:
            client.register_plugin(_Resident(recipe), name=self._name)
        except Exception as error:
            raise IsvError(
                f"The model cannot be sent to the workers: {first_line(error)}. "
                "Install isv-xai and the model's code on each, or name the model."
            ) from error

    @property
    def size(self) -> int:
        return max(1, len(self._seats()))

    def run(self, step: Callable[[Bench, Job], Result], jobs: Iterable[Job]) -> Iterator[Result | Skipped]:
        """Results in any order. Workers may come and go; an image that fails on one goes to another."""
        rota = Rota(jobs, self._faults)
        running: dict[str, tuple[Future[Result], QueuedItem[Job]]] = {}
        while True:
            seats = self._seats()
            for lost in rota.hopeless(seats.keys()):
                if isinstance(lost.failure, Exception):
                    raise lost.failure
                assert isinstance(lost.failure, Skipped)
                yield lost.failure
            for address in sorted(seats.keys() - running.keys()):
                if turn := rota.take(address):
                    task = (_run_step, self._name, seats[address], step, turn.item)
                    running[address] = self._client.submit(*task, workers=[address], pure=False), turn
                elif running and address not in self._loading:  # while another times the first image
                    load = (_load, self._name, seats[address])
                    self._loading[address] = self._client.submit(*load, workers=[address], pure=False)
            if not running:
                return
            with suppress(TimeoutError, CancelledError), self._client.as_current():
                wait([future for future, _ in running.values()], POLL, return_when="FIRST_COMPLETED")
            for address, (future, turn) in list(running.items()):
                if address in seats and not future.done():
                    continue
                del running[address]
                outcome = _outcome(future, turn.item, 10 * POLL if address in seats else POLL)
                if isinstance(outcome, Skipped | Exception):
                    rota.failed(turn, address, outcome)
                else:
                    rota.managed(turn, address)
                    self._set_aside(turn)
                    yield outcome

    def _set_aside(self, managed: QueuedItem[Job]) -> None:
        for address in set(managed.failed_on) - self._aside:
            if self._faults[address] >= MOST_FAULTS:
                self._aside.add(address)
                reason = getattr(managed.failure, "reason", managed.failure)
                self._notify(
                    f"The worker {address} fails on images that others manage, and gets no more: {reason}"
                )

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # only frees the workers' memory, and must not hide an earlier error
                self._client.unregister_worker_plugin(self._name)

    def _seats(self) -> dict[str, Seat]:
        """The present workers that are not set aside; waits while there is none."""
        start = monotonic()
        for attempt in count():
            threads = self._workers()
            if sound := threads.keys() - self._aside:
                break
            if monotonic() - start > self._patience:
                raise IsvError(
                    f"No worker joined the scheduler within {duration(self._patience)}. "
                    "Finished images are saved: start workers and rerun, or raise wait."
                )
            if attempt == 2:
                self._notify(f"Waiting up to {duration(self._patience)} for a worker to join the scheduler.")
            sleep(POLL)
        self._ranks = rank_on_hosts(threads, self._ranks)
        return {address: Seat(self._ranks[address], self._threads or threads[address]) for address in sound}

    def _workers(self) -> Mapping[str, int]:
        try:
            if self._client.status == "running":
                return dict(self._client.nthreads())
        except (OSError, CancelledError):
            pass
        raise IsvError("The Dask scheduler has gone. Finished images are saved: start it again and rerun.")


def rank_on_hosts(addresses: Iterable[str], earlier: Mapping[str, int]) -> dict[str, int]:
    """Number each machine's workers from 0. A worker keeps its number; a new one takes the lowest free."""
    addresses = sorted(addresses)
    ranks = {address: earlier[address] for address in addresses if address in earlier}
    for address in addresses:
        if address not in ranks:
            host = get_address_host(address)
            taken = {rank for other, rank in ranks.items() if get_address_host(other) == host}
            ranks[address] = next(rank for rank in count() if rank not in taken)
    return ranks


class _Resident(WorkerPlugin):
    """Stays on every worker, also one that joins later, so that the model is sent and loaded once."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.bench: Bench | None = None


def _bench(name: str, seat: Seat) -> Bench:
    resident = get_worker().plugins[name]
    assert isinstance(resident, _Resident)
    resident.bench = resident.bench or Bench(resident.recipe, seat)
    return resident.bench


def _load(name: str, seat: Seat) -> None:
    with suppress(Exception):  # the worker's first image meets the fault again, and reports it
        _bench(name, seat)


def _run_step(name: str, seat: Seat, step: Callable[[Bench, Job], Result], job: Job) -> Result:
    return step(_bench(name, seat), job)


def _outcome(future: "Future[Result]", job: Job, seconds: float) -> Result | Skipped | Exception:
    try:
        return future.result(timeout=seconds)
    except (TimeoutError, CancelledError, KilledWorker):
        future.cancel()
        return Skipped(job.entry.name, "Workers died on it. Give them more memory.")
    except Exception as error:  # such as a model that this worker cannot load
        return error


@contextmanager
def _local_cluster(workers: int) -> Iterator[LocalCluster]:
    before = dict(os.environ)
    try:
        with dask.config.set(QUICK_WORKERS), _start(workers) as cluster:
            yield cluster
    finally:
        # Dask leaves its workers' thread limits in this process's environment.
        for name in dask.config.get("distributed.nanny.pre-spawn-environ").keys() | {
            "PYTHONHASHSEED",
            "__DASK_PARENT_PID",
        }:
            os.environ.pop(name, None)
            if name in before:
                os.environ[name] = before[name]


def _start(workers: int) -> LocalCluster:
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # Dask would count the model as leaked memory, and pause the worker
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise IsvError(
            f"The workers did not start: {first_line(error)}. Each imports the calling script again, "
            'so put the call of evaluate under `if __name__ == "__main__":`.'
        ) from None
