"""The image game: a coalition is worth the target's probability when only its regions show."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Coalitions, Floats, Hints, Integers
from isv_xai.inference.engine import Engine
from isv_xai.inference.scene import Outputs, Runner, Scene, layout_of
from isv_xai.inference.tuning import LEAST_SPARE, Paths, Readout, tune

CHUNK = 256  # raw outputs held at a time, so that memory does not grow with the budget


class ImageGame:
    """Returns the log-odds of the targets that `aim` chose, shape (B, T), and counts every image."""

    def __init__(
        self, engine: Engine, inputs: NDArray[np.float32], baseline: NDArray[np.float32], segments: Integers
    ) -> None:
        self.n = int(segments.max()) + 1
        self.evaluations = 0
        self._engine = engine
        inputs, baseline = (np.ascontiguousarray(each, dtype=np.float32) for each in (inputs, baseline))
        self._scene = Scene(inputs, baseline, segments.astype(np.intp))
        self._plain = engine.plain(self._scene)
        self._paths = Paths(self._plain)
        self._ends: Outputs | None = None
        self._readout: Readout = partial(np.asarray, dtype=np.float64)
        self._targets: list[int] = []
        self.watch: Callable[[Coalitions, Outputs], None] | None = None  # shown each precise evaluation

    def ends(self) -> tuple[Outputs, Outputs]:
        """The plain model's raw outputs with no region and with all."""
        if self._ends is None:
            self._ends = self._run(self._plain, np.repeat([[False], [True]], self.n, axis=1))
        return self._ends[0], self._ends[1]

    def aim(self, readout: Readout, targets: Sequence[int]) -> None:
        self._readout, self._targets = readout, list(targets)

    def tune(self, spare: int, *, rough: bool = True, insist: bool = False) -> int:
        """Set up and check the quick paths, if `spare` evaluations repay it. Returns how many that took."""
        spare = max(spare, LEAST_SPARE) if insist else spare
        self._paths = tune(self._engine, self._scene, self._plain, self._readout, spare, rough=rough)
        self.evaluations += self._paths.cost
        return self._paths.cost

    @property
    def backend(self) -> str:
        return (self._paths.rough or self._paths.precise).name

    @property
    def fallback(self) -> str | None:
        return self._paths.fallback

    @property
    def hints(self) -> Hints:
        head, rough = self._paths.head, self._paths.rough
        return Hints(
            log_odds=True,
            layout=layout_of(self._scene.segments),
            split=None if head is None else partial(self._split, self._paths.precise),
            part_centres=None if head is None else head.centres(self._scene.segments.shape),
            rough=None if rough is None else partial(self._split, rough),
        )

    def __call__(self, coalitions: Coalitions) -> Floats:
        sizes = coalitions.sum(axis=1)
        inner = (sizes > 0) & (sizes < self.n)
        log_odds: Floats = self._readout(np.stack(self.ends()))[(sizes > 0).astype(np.intp)]
        if inner.any():
            log_odds[inner] = self._split(self._paths.precise, coalitions[inner])[..., 0]
        return log_odds

    def outputs(self, coalitions: Coalitions) -> Outputs:
        """The model's raw outputs, from the precise path."""
        return self._evaluate(self._paths.precise, coalitions)[0]

    def _evaluate(self, runner: Runner, coalitions: Coalitions) -> tuple[Outputs, Outputs]:
        """The raw outputs, and the feature maps if there is a head."""
        outputs = self._run(runner, coalitions)
        width = outputs.shape[1] if self._paths.head is None else len(self.ends()[0])
        if self.watch is not None and runner is self._paths.precise:
            self.watch(coalitions, outputs[:, :width])
        return outputs[:, :width], outputs[:, width:]

    def _split(self, runner: Runner, coalitions: Coalitions) -> Floats:
        """The log-odds, followed by the head's parts if there is one: shape (B, T, 1 + K)."""
        head = self._paths.head
        answers = []
        for start in range(0, len(coalitions), CHUNK):
            outputs, maps = self._evaluate(runner, coalitions[start : start + CHUNK])
            answer = self._readout(outputs)[..., None]
            if head is not None:
                answer = np.concatenate([answer, head.parts(maps, self._targets)], axis=2)
            answers.append(answer)
        return np.concatenate(answers)

    def _run(self, runner: Runner, coalitions: Coalitions) -> Outputs:
        try:
            outputs = runner(coalitions)
        except IsvError:
            raise
        except Exception as error:
            shape = "×".join(map(str, self._scene.inputs.shape))
            raise IsvError(
                f"The model failed on a batch of {shape} images: {first_line(error)}. "
                "Check that it takes this size and number of channels, in batches of any length."
            ) from error
        self.evaluations += len(coalitions)
        if outputs.ndim != 2 or len(outputs) != len(coalitions):
            raise IsvError(
                f"The model returned shape {outputs.shape} for {len(coalitions)} images. "
                "It must return one row of class scores per image."
            )
        # −inf is a legitimate log-probability.
        if np.isnan(outputs).any() or np.isposinf(outputs).any():
            raise IsvError("The model returned NaN or infinity. Check its weights and its preprocessing.")
        return outputs
