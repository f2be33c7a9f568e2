"""The work on one image. It is the same in this process and on a worker."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import torch

from isv_xai.errors import IsvError, IsvWarning
from isv_xai.evaluation.curves import STEPS
from isv_xai.evaluation.datasets import Entry, Skipped
from isv_xai.evaluation.fingerprints import digest
from isv_xai.evaluation.folder import StudyFolder
from isv_xai.evaluation.items import Label
from isv_xai.evaluation.ledger import Ledger
from isv_xai.evaluation.measures import Probes, measure
from isv_xai.evaluation.selections import Question
from isv_xai.evaluation.stopwatch import Stopwatch
from isv_xai.explaining.probing import Prober
from isv_xai.explaining.resuming import in_log_odds
from isv_xai.images.reading import read_image
from isv_xai.images.regions import count_regions
from isv_xai.result.cautions import cautions
from isv_xai.result.explanation import Explanation

TRIAL_SECONDS = 3
UNASKED = "unasked"


@dataclass(frozen=True)
class Recipe:
    arguments: dict[str, Any]  # Explainer's
    normalized: bool
    question: Question
    folder: StudyFolder
    classes: Sequence[str]  # the data set's
    target: Any = None  # for every image, in place of its label


@dataclass(frozen=True)
class Seat:
    """A worker's share of its machine."""

    rank: int
    threads: int


@dataclass(frozen=True)
class Job:
    key: str
    entry: Entry


@dataclass(frozen=True)
class Done:
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Pace:
    """Expected seconds per image."""

    explaining: float
    measuring: float


class _Timed(Exception):
    """Ends a trial explanation."""


class Bench:
    """One loaded model."""

    def __init__(self, recipe: Recipe, seat: Seat | None = None) -> None:
        self._folder, self._question = recipe.folder, recipe.question
        self._time_limit = recipe.arguments["time_limit"] or inf
        self._seed = recipe.arguments["seed"]
        if not self._folder.settings_file.is_file():
            raise IsvError(
                f"A worker cannot see {self._folder.path}. Choose an out folder on shared storage."
            )
        self._normalized, self._classes = recipe.normalized, recipe.classes
        self._common_target = recipe.target
        self._names_from: str | None = UNASKED
        segments = recipe.arguments["segments"]
        self._regions = segments if isinstance(segments, int) else count_regions(segments) or 0
        self._marks: list[tuple[float, int, int]] | None = None  # during a trial: time, done, planned
        self._warnings: set[str] = set()
        self._cautions: list[str] = []  # about the last image alone; the summary counts those instead
        with self._noting_warnings():
            arguments = seated(recipe.arguments, seat) if seat else recipe.arguments
            self._explainer = Prober(recipe.target, **arguments, progress=self._watch, on_update=False)

    def study(self, job: Job) -> Done | Skipped:
        """Explain the image unless that is saved, then measure it. Each step is saved as it ends."""
        folder, key = self._folder, job.key
        stopwatch = Stopwatch(folder.record(key).get("seconds"))
        with self._noting_warnings():
            if (result := self._saved(key)) is None:
                try:
                    with stopwatch.on("explaining"):
                        result = self._explain(job.entry)
                except IsvError as error:
                    return Skipped(job.entry.name, str(error))
                folder.save_record(key, {"seconds": stopwatch.seconds})
                result.save(folder.explanation(key))
            n, explainer = len(result.values), self._explainer
            ledgers = (
                Ledger(n, lambda: explainer.scores(result).log_odds, folder.ledger(key)),
                Ledger(n, lambda: explainer.inpainted(result), folder.inpainting_ledger(key)),
            )
            seed = int(digest(self._seed, job.entry.fingerprint, result.target), 16)
            try:
                with stopwatch.on("measuring"):
                    heat = self._grad_cam(key, result)
                    probes = Probes(*ledgers, None if heat is None else np.array(heat))
                    rows = measure(result, probes, self._question, seed, stopwatch)
            except IsvError as error:
                return Skipped(job.entry.name, str(error))
            finally:
                for ledger in ledgers:
                    ledger.save()
        facts = ("target", "label", "probability", "baseline_probability", "meaningful", "evaluations")
        record = {
            "question": repr(self._question),
            "image": job.entry.name,
            "explanation": folder.explanation(key).relative_to(folder.path).as_posix(),
            **{name: getattr(result, name) for name in (*facts, "score", "baseline_score", "quantity")},
            "link": "logit" if in_log_odds(result) else "identity",
            "fresh_evaluations": sum(len(ledger.asked) for ledger in ledgers),
            "grad_cam": heat,
            "seconds": stopwatch.seconds,
            "rows": rows,
        }
        folder.save_record(key, record)
        noted, self._warnings = self._warnings, set()
        return Done(tuple(sorted(noted)))

    def recheck(self, job: Job) -> Done | Skipped:
        """Refuse to go on if the model no longer gives this image's saved scores."""
        result = self._saved(job.key)
        try:
            with self._noting_warnings():
                same = result is None or self._explainer.gives(result, job.entry.image, self._normalized)
        except IsvError as error:
            return Skipped(job.entry.name, str(error))
        if not same:
            raise IsvError(
                f"{self._folder.path} holds a study made with another model: this one, as it is fed now, "
                f"no longer gives the saved scores for {job.entry.name!r}. Choose another out folder."
            )
        return Done(())

    def trial(self, job: Job) -> Pace | Skipped:
        """Time the first seconds of an explanation, and scale them to the evaluations it plans."""
        marks = self._marks = []
        start = perf_counter()
        try:
            with self._noting_warnings():
                planned = self._explain(job.entry).evaluations
            each = (perf_counter() - (marks[0][0] if marks else start)) / planned
        except _Timed:
            (first, before, _), (last, after, planned) = marks[0], marks[-1]
            each = (last - first) / (after - before)
        except IsvError as error:
            return Skipped(job.entry.name, str(error))
        finally:
            self._marks = None
        return Pace(
            min(each * planned, self._time_limit), each * _measuring_cost(self._question, self._regions)
        )

    def _watch(self, done: int, planned: int) -> None:
        if self._marks is not None:
            self._marks.append((perf_counter(), done, planned))
            if self._marks[-1][0] - self._marks[0][0] > TRIAL_SECONDS and done > self._marks[0][1]:
                raise _Timed

    def _grad_cam(self, key: str, result: Explanation) -> Any:
        if "grad_cam" in (record := self._folder.record(key)):
            return record["grad_cam"]
        heat = self._explainer.grad_cam(result)
        return None if heat is None else heat.tolist()

    def _saved(self, key: str) -> Explanation | None:
        with suppress(IsvError):  # missing or damaged: made again
            return Explanation.load(self._folder.explanation(key))
        return None

    def _target(self, entry: Entry) -> Label:
        """By name where the model has names, since a data set numbers only the classes that it holds."""
        if self._classes and self._names_from == UNASKED:
            self._names_from = self._explainer.name_classes(self._classes, entry.image, self._normalized)
        if self._names_from == "data" and entry.class_name is None and entry.label is not None:
            self._warnings.add(
                "The model has no class names, so its outputs are taken to follow the labels in alphabetical "
                "order. State the order with labels=."
            )
        if self._names_from is None and entry.class_name:
            self._warnings.add(
                f"The model has no class names, and not the data set's {len(self._classes):,} classes. "
                "The data set's indices are taken to be the model's. State its classes with labels=."
            )
        return entry.class_name if entry.class_name and self._names_from else entry.label

    def _explain(self, entry: Entry) -> Explanation:
        target = self._target(entry) if self._common_target is None else self._common_target
        k, alpha = self._question.k, self._question.headline
        result: Explanation = self._explainer.explain(
            read_image(entry.image, normalized=self._normalized, checked=False),  # one picture, never a batch
            k,
            target=target,
            alpha=alpha,
            selector=self._question.selector,
            normalized=self._normalized,
        )
        self._cautions = cautions(result)
        return result

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """Keep our warnings for the coordinator, since nobody reads a worker's."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IsvWarning)
            try:
                yield
            finally:
                ours = {str(each.message) for each in caught if each.category is IsvWarning}
                self._warnings |= ours.difference(self._cautions)


def seated(arguments: dict[str, Any], seat: Seat) -> dict[str, Any]:
    """Explainer's arguments with this worker's share of the cores, and its own GPU if there are any."""
    device = arguments["device"]
    # device_count alone also counts GPUs whose driver is too old for this torch.
    if device in (None, "cuda") and arguments["backend"] != "openvino" and torch.cuda.is_available():
        # The current device, rather than a named one, leaves the explainer free to fall back on the CPU.
        torch.cuda.set_device(seat.rank % torch.cuda.device_count())
    return arguments | {"device": device, "threads": arguments["threads"] or seat.threads}


def _measuring_cost(question: Question, regions: int) -> float:
    """In the explainer's evaluations: selections share a third, but float32 takes about twice as long."""
    return 2 * ((len(question.alphas) + 6) * (6 * question.draws + 2 * STEPS) * 2 / 3 + regions)
