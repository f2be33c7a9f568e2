"""The coordinator: finds what is missing, has it done, and writes the outputs."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from multiprocessing import current_process
from pathlib import Path
from typing import Any, Protocol, TypeVar

from isv_xai.common.arguments import check_count, check_seconds
from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, warn
from isv_xai.estimators.result import Progress
from isv_xai.evaluation.bench import Bench, Done, Job, Pace, Recipe
from isv_xai.evaluation.config import DEFAULT_OUT
from isv_xai.evaluation.datasets import DataSet, Entry, Skipped, draw, open_data
from isv_xai.evaluation.folder import StudyFolder, key_of
from isv_xai.evaluation.outputs import write_outputs
from isv_xai.evaluation.settings import explainer_arguments, read_question, read_target, settle
from isv_xai.evaluation.stopwatch import duration
from isv_xai.explaining.explainer import DEFAULT_MODEL
from isv_xai.games.selector import DIVISOR

TRIALS = 20  # random images that must all fail before the fault is taken to be the settings'
MOST_WARNINGS = 20
RECHECKED = 100  # saved images on which the model must still give the saved scores
Result = TypeVar("Result")
Notify = Callable[[str], None]


def evaluate(
    images: Any,
    model: Any = DEFAULT_MODEL,
    *,
    out: PathLike = DEFAULT_OUT,
    limit: int | None = None,
    k: int = 10,
    target: Any = None,
    alpha: float | Sequence[float] = (0.25, 0.5, 0.75, 1.0),
    selector: str = DIVISOR,
    draws: int = 16,
    seed: int = 0,
    normalized: bool = False,
    encoding: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    wait: float = 3600,
    progress: Progress | None = None,
    notify: Notify = print,
    **options: Any,
) -> dict[str, Any]:
    """Compare each α with top-k and other rivals over a data set. Returns what `summary.json` holds.

    `images` is a folder, a CSV file or a torch Dataset. A rerun into the same `out` does only what is
    missing. `options` are Explainer's, except that `baseline` defaults to the mean of 50 images of the set.
    A `target` is explained in every image, in place of its label.
    `progress(done, total)` counts images, and `notify` is told the expected time. See docs/evaluating.md.
    """
    if workers is not None and getattr(current_process(), "_inheriting", False):
        raise SystemExit(1)  # a starting worker that imports an unguarded script; its parent explains
    question = read_question(k, alpha, draws, selector)
    arguments = explainer_arguments(model, seed, options)
    target = read_target(target, arguments["output"])
    if limit is not None:
        check_count("limit", limit, least=1)
    _check_cluster(workers, scheduler, wait)
    folder = StudyFolder(Path(os.path.expanduser(out)).absolute())  # noqa: PTH111 (never raises)
    data = open_data(images, encoding=encoding, out=folder.path, labelled=target is None)
    arguments, settings = settle(folder, data, arguments, normalized, target)
    recipe = Recipe(arguments, normalized, question, folder, data.classes, target)

    positions = sorted(draw(data.names, limit, "sample", int(seed))) if limit else range(len(data.names))
    work = _Work(data, recipe, positions)
    if not work.keys:
        raise _nothing_done(work.skipped)
    with _open_crew(recipe, workers, scheduler, wait, notify) as crew:
        work.recheck(crew)
        if work.missing:
            work.announce(crew, notify)
            work.finish(crew, progress)
        else:
            notify(f"All {len(work.keys):,} images are done already; writing the report.")

    keys = [key for key in work.keys.values() if folder.answers(key, question)]
    if not keys:
        raise _nothing_done(work.skipped)
    if work.skipped:
        message = f"{len(work.skipped):,} of {len(positions):,} images were skipped; summary.json lists them."
        warn(f"{message} {work.skipped[0].name!r}: {work.skipped[0].reason}")
    return write_outputs(folder, keys, sorted(work.skipped), question, settings)


class _Crew(Protocol):
    @property
    def size(self) -> int: ...

    def run(
        self, step: Callable[[Bench, Job], Result], jobs: Iterable[Job]
    ) -> Iterator[Result | Skipped]: ...


class _ThisProcess:
    size = 1

    def __init__(self, recipe: Recipe) -> None:
        self._bench = Bench(recipe)

    def run(self, step: Callable[[Bench, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        return (step(self._bench, job) for job in jobs)


class _Work:
    """Which images are done, missing or skipped. It holds their keys and never their pictures."""

    def __init__(self, data: DataSet, recipe: Recipe, positions: Sequence[int]) -> None:
        self._data, self._folder = data, recipe.folder
        self.keys: dict[int, str] = {}
        self.skipped: list[Skipped] = []
        for position, entry in zip(positions, data.read(positions), strict=True):
            if isinstance(entry, Entry):
                self.keys[position] = key_of(entry)
            else:
                self.skipped.append(entry)
        self.missing = [at for at, key in self.keys.items() if not self._folder.answers(key, recipe.question)]

    def recheck(self, crew: _Crew) -> None:
        """A function, a transform or a model's code can change without changing its settings."""
        saved = [at for at, key in self.keys.items() if self._folder.explanation(key).is_file()]
        chosen = sorted(saved[each] for each in draw([self.keys[at] for at in saved], RECHECKED))
        outcomes = list(crew.run(Bench.recheck, self._jobs(chosen, [])))
        if outcomes and not any(isinstance(each, Done) for each in outcomes):
            raise _nothing_done([each for each in outcomes if isinstance(each, Skipped)])

    def announce(self, crew: _Crew, notify: Notify) -> None:
        """Say how long the rest should take; stop now if no image can be explained."""
        failures: list[Skipped] = []
        for chosen in draw([self.keys[position] for position in self.missing], TRIALS):
            for outcome in crew.run(Bench.trial, self._jobs([self.missing[chosen]], failures)):
                if isinstance(outcome, Pace):
                    notify(self._forecast(outcome, crew.size))
                    return
                failures.append(outcome)
        if len(self.missing) == len(self.keys):
            raise _nothing_done(failures)

    def finish(self, crew: _Crew, progress: Progress | None) -> None:
        warned: set[str] = set()
        report = progress or (lambda done, total: None)
        report(0, len(self.missing))
        outcomes = crew.run(Bench.study, self._jobs(self.missing, self.skipped))
        for done, outcome in enumerate(outcomes, start=1):
            if isinstance(outcome, Done):
                new = [message for message in outcome.warnings if message not in warned]
                for message in new[: MOST_WARNINGS - len(warned)]:
                    warned.add(message)
                    warn(message)
            else:
                self.skipped.append(outcome)
            report(done, len(self.missing))

    def _jobs(self, positions: Sequence[int], skipped: list[Skipped]) -> Iterator[Job]:
        for position, entry in zip(positions, self._data.read(positions), strict=True):
            if isinstance(entry, Entry):
                self.keys[position] = key_of(entry)  # the file may have changed since it was listed
                yield Job(self.keys[position], entry)
            else:
                skipped.append(entry)

    def _forecast(self, pace: Pace, workers: int) -> str:
        left = len(self.missing)
        new = sum(not self._folder.explanation(self.keys[position]).is_file() for position in self.missing)
        seconds = (new * pace.explaining + left * pace.measuring) / min(workers, left)
        return (
            f"Images: {new:,} to explain, {left:,} to measure, {len(self.keys) - left:,} done already. "
            f"Expected time: about {duration(seconds)}{f' on {workers} workers' if workers > 1 else ''}."
        )


def _check_cluster(workers: int | None, scheduler: str | None, wait: float) -> None:
    check_seconds("wait", wait)
    if workers is not None and scheduler is not None:
        raise IsvError("workers starts a cluster and scheduler joins one. Give only one of them.")
    if workers is not None:
        check_count("workers", workers, least=1)
        if workers > (most := 4 * (os.cpu_count() or 1)):
            raise IsvError(
                f"workers={workers} would swamp this machine. Pass at most {most}, or use a scheduler."
            )
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
        raise IsvError(f"scheduler={scheduler!r} is not an address. Pass one such as tcp://127.0.0.1:8786.")
    if (workers or scheduler) and find_spec("distributed") is None:
        raise IsvError("Workers need Dask distributed. Run: pip install 'isv-xai[cluster]'")


def _open_crew(
    recipe: Recipe, workers: int | None, scheduler: str | None, wait: float, notify: Notify
) -> AbstractContextManager[_Crew]:
    if workers is None and scheduler is None:
        return nullcontext(_ThisProcess(recipe))
    from isv_xai.evaluation.cluster import open_cluster

    return open_cluster(recipe, workers, scheduler, wait, notify)


def _nothing_done(failures: Sequence[Skipped]) -> IsvError:
    return IsvError(f"No image could be studied. {failures[0].name!r}: {failures[0].reason}")
