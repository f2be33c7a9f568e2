"""The image game: a coalition is worth the target's number when only its regions show."""

import re
from collections.abc import Callable
from functools import partial
from math import inf
from time import monotonic

import numpy as np
from numpy.typing import NDArray

from isv_xai.common.threads import in_threads
from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import CHUNK, Coalitions, Floats, Hints, Integers
from isv_xai.images.layout import layout_of
from isv_xai.inference.engine import Engine
from isv_xai.inference.scene import Outputs, Runner, Scene
from isv_xai.inference.tally import Tally
from isv_xai.inference.tuning import LEAST_SPARE, LEAST_SPARE_ROUGH, Aiming, Paths, Readout, tune

MOST_NUMBERS = 2**25  # of raw outputs in one step, as a segmenter's are large
STEPS_AT_ONCE = 4  # asked of a device, so that the host reads each step while the device runs the next
# Under a time limit, compiling pays only with this much time left, and this many plain evaluations' worth.
LEAST_SECONDS_TO_COMPILE, LEAST_TO_COMPILE = 6, 300
DEVICE_FAULT = re.compile(r"CUDA error|CUDA in forked|CU(BLAS|DNN)_STATUS|HIP error|MPS (backend|device)")


class ImageGame:
    """Returns what `aim` reads for its targets, as a rule log-odds, shape (B, T). Counts every evaluation."""

    def __init__(
        self,
        engine: Engine,
        inputs: NDArray[np.float32],
        baseline: NDArray[np.float32],
        segments: Integers,
        *,
        singly: bool = False,
    ) -> None:
        self.n = int(segments.max()) + 1
        self.shape: tuple[int, ...] = segments.shape
        self.evaluations = 0
        self.notes: list[str] = []  # why this engine, if it is not the first choice
        self._engine = engine
        inputs, baseline = (np.ascontiguousarray(each, dtype=np.float32) for each in (inputs, baseline))
        self._scene = Scene(inputs, baseline, segments.astype(np.intp), singly)
        self._plain = engine.plain(self._scene)
        self._paths = Paths(self._plain)
        self._tally = Tally()
        self._ends: Outputs | None = None
        self._pace = 1e-9  # seconds for one plain evaluation
        self._aiming = Aiming(partial(np.asarray, dtype=np.float64), None)
        self.watch: Callable[[Coalitions, Outputs], None] | None = None  # shown each precise evaluation

    def ends(self) -> tuple[Outputs, Outputs]:
        """The plain model's raw outputs with no region and with all."""
        if self._ends is None:
            start = monotonic()
            self._ends = self._checked(self._plain, np.repeat([[False], [True]], self.n, axis=1))
            self._pace = (monotonic() - start) / 2 + 1e-9
        return self._ends[0], self._ends[1]

    def aim(self, readout: Readout, directions: Floats | None, *, log_odds: bool = True) -> None:
        """Comes before `tune`, whose paths serve these targets alone."""
        self._aiming, self._paths = Aiming(readout, directions, log_odds), Paths(self._plain)

    def tune(
        self, spare: int, *, rough: bool = True, insist: bool = False, seconds: float = inf
    ) -> str | None:
        """Set up and check the quick paths, if budget and time repay it. Returns what held them back."""
        in_time = seconds / self._pace
        hurried = seconds < LEAST_SECONDS_TO_COMPILE or in_time < LEAST_TO_COMPILE
        rough &= in_time >= LEAST_SPARE_ROUGH
        spare = spare if in_time >= LEAST_SPARE / 2 else 0
        spare = max(spare, LEAST_SPARE) if insist else spare
        with self._engine.lock:
            self._paths = tune(
                self._engine, self._scene, self._plain, self._aiming, spare, rough=rough, hurried=hurried
            )
        self.evaluations += self._paths.cost
        missed = self.notes and not self._engine.tunable and spare >= LEAST_SPARE
        return self.notes[-1] if missed else self._paths.fallback

    @property
    def backend(self) -> str:
        """The path that the evaluations ended on."""
        rough = self._paths.rough
        return (self._paths.precise if rough is None or self._tally.left_rough else rough).name

    @property
    def fallback(self) -> str | None:
        rough = self._paths.rough
        notes = [*self.notes, self._paths.fallback, None if rough is None else self._tally.note(rough.name)]
        return "; ".join(filter(None, notes)) or None

    @property
    def hints(self) -> Hints:
        head = self._paths.head
        return Hints(
            log_odds=self._aiming.log_odds,
            layout=layout_of(self._scene.segments),
            split=None if head is None else partial(self._split, self._estimating),
            part_centres=None if head is None else head.centres(self._scene.segments.shape),
            rough=None if self._paths.rough is None else partial(self._split, self._roughly),
            chunk=CHUNK if self._engine.device.type == "cpu" else STEPS_AT_ONCE * self._step,
        )

    def __call__(self, coalitions: Coalitions) -> Floats:
        sizes = coalitions.sum(axis=1)
        inner = (sizes > 0) & (sizes < self.n)
        log_odds: Floats = self._aiming.readout(np.stack(self.ends()))[(sizes > 0).astype(np.intp)]
        if inner.any():
            log_odds[inner] = self._split(self._estimating, coalitions[inner])[..., 0]
        return log_odds

    def outputs(self, coalitions: Coalitions) -> Outputs:
        """The model's raw outputs, from the precise path."""
        return self._scores(self._precisely(coalitions))

    def outputs_for(self, inputs: NDArray[np.float32]) -> Outputs:
        """The plain model's raw outputs for any other image."""
        inputs = np.ascontiguousarray(inputs, np.float32)
        runner = self._engine.plain(Scene(inputs, inputs, np.zeros(inputs.shape[1:], np.intp)))
        scores: Outputs = self._run(runner, np.ones((1, 1), dtype=bool))[0]
        _check_finite(scores)
        return scores

    def grad_cam(self, direction: Floats) -> Floats | None:
        return self._engine.grad_cam(self._scene, direction)

    def _scores(self, outputs: Outputs) -> Outputs:
        return outputs if self._paths.head is None else outputs[:, : len(self.ends()[0])]

    def _precisely(self, coalitions: Coalitions) -> Outputs:
        outputs = self._checked(self._paths.precise, coalitions)
        if self.watch is not None:
            self.watch(coalitions, self._scores(outputs))
        return outputs

    def _estimating(self, coalitions: Coalitions) -> Outputs:
        self._tally.precise_since += len(coalitions)
        return self._precisely(coalitions)

    def _roughly(self, coalitions: Coalitions) -> Outputs:
        """A batch on which reduced precision fails is redone in float32, as is everything after it."""
        assert self._paths.rough is not None
        if self._tally.failure is None:
            try:
                outputs = self._run(self._paths.rough, coalitions)
            except IsvError as error:
                self._tally.failure = f"it failed ({first_line(error.__cause__ or error)})"
            else:
                if np.isfinite(outputs).all():
                    self._tally.add_rough(len(coalitions))
                    self.evaluations += len(coalitions)
                    return outputs
                self._tally.failure = "it overflowed"
        return self._precisely(coalitions)

    def _split(self, evaluate: Callable[[Coalitions], Outputs], coalitions: Coalitions) -> Floats:
        """The log-odds, followed by the head's parts if there is one: shape (B, T, 1 + K)."""

        def read(outputs: Outputs) -> Floats:
            scores = self._scores(outputs)
            answer = self._aiming.readout(scores)
            parts = outputs[:, scores.shape[1] :].reshape(*answer.shape, -1)
            return np.concatenate([answer[..., None], parts], axis=2)

        steps = np.split(coalitions, range(self._step, len(coalitions), self._step))
        overlapping = len(steps) > 1 and self._engine.device.type != "cpu"
        return np.concatenate(list((in_threads if overlapping else map)(read, map(evaluate, steps))))

    @property
    def _step(self) -> int:
        """Coalitions whose raw outputs are held at a time, so that memory does not grow with the budget."""
        most = max(CHUNK, self._paths.precise.batch_size)
        return int(np.clip(MOST_NUMBERS // self.ends()[0].size, 1, most))

    def _checked(self, runner: Runner, coalitions: Coalitions) -> Outputs:
        outputs = self._run(runner, coalitions)
        self.evaluations += len(coalitions)
        _check_finite(outputs)
        return outputs

    def _run(self, runner: Runner, coalitions: Coalitions) -> Outputs:
        try:
            with self._engine.lock:
                outputs = runner(coalitions)
        except IsvError:
            raise
        except Exception as error:
            shape = "×".join(map(str, self._scene.inputs.shape))
            remedy = (
                "Its device is at fault: pass device='cpu', or start a new process by spawning, not forking."
                if DEVICE_FAULT.search(str(error))
                else "Check that it takes this size and number of channels."
            )
            raise IsvError(
                f"The model failed on a batch of {shape} images: {first_line(error)}. {remedy}"
            ) from error
        if outputs.ndim < 2 or len(outputs) != len(coalitions):
            raise IsvError(
                f"The model returned shape {outputs.shape} for {len(coalitions)} images. "
                "It must return one row of class scores per image."
            )
        return outputs


def _check_finite(outputs: Outputs) -> None:
    if not (outputs < np.inf).all():  # −inf is a legitimate log-probability
        raise IsvError("The model returned NaN or infinity. Check its weights and its preprocessing.")
