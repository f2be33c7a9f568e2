"""Choosing the quickest ways to run a network that agree with the plain one.

The choice rests on the hardware, the graph and the outputs, and on a stopwatch only under a time limit,
so that the same seed gives the same result.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from isv_xai.errors import first_line
from isv_xai.games.blackbox import USUAL_SCATTER, Coalitions, Floats, noise_leeway
from isv_xai.inference.engine import Engine
from isv_xai.inference.head import Head
from isv_xai.inference.scene import Outputs, Runner, Scene

Readout = Callable[[Outputs], Floats]

PROBE_SHARES = (0.4, 0.65, 0.8, 0.97)  # of the regions shown
CALIBRATION_SHARES = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0)
# The first layers' rounding errors grow most. So much of the work is left in float32 there, in turn.
FLOAT_SHARES = (0.0, 0.1, 0.25)
# Rounding errors lean the same way for a region, so they move the values by about half of their share of
# the game's own scatter. QUIET is the share that costs less than the next float32 layers would.
QUIET, MOST_NOISE = 0.125, 0.3
AS_QUIET = 1.5  # times the least noise: a few probes cannot tell those apart
NOISE_SHARE, NOISE_PROBES = 1 / 125, (5, 15)  # of the budget, and their least and most, to measure that
# Finding the head and tracing each take one image, once. Every picture is charged for them, so that
# its share of the budget does not depend on the pictures before it.
HEAD_COST = TRACE_COST = 1
LEAST_SPARE = 64  # evaluations, below which compiling is not worth its time
LEAST_SPARE_ROUGH = 400
PRECISE_TOLERANCE = 0.02  # root mean square difference in log-odds
ROUGH_TOLERANCE = 0.5


@dataclass(frozen=True)
class Aiming:
    """What is read from the raw outputs."""

    readout: Readout
    directions: Floats | None  # (T, C): weights on the scores, for which a head can give its parts
    log_odds: bool = True  # False for scores in units of their own


@dataclass(frozen=True)
class Paths:
    precise: Runner
    rough: Runner | None = None
    fallback: str | None = None  # why the preferred backend is not in use
    cost: int = 0  # images sent through the model to find this out
    head: Head | None = None  # if set, the runners append the targets' parts to the scores


class _Checker:
    """Compares runners with the plain model on a few masked pictures."""

    def __init__(self, plain: Runner, aiming: Aiming, probes: Coalitions) -> None:
        readout = aiming.readout
        self.cost = len(probes) + HEAD_COST
        scores = plain(probes)
        self._readout: Readout = lambda outputs: readout(outputs[:, : scores.shape[1]])
        self._probes = probes
        self._expected = readout(scores)
        # A model that barely reacts to masking needs a tolerance to match.
        spread = np.ptp(self._expected, axis=0).max()
        unit = 1 if aiming.log_odds else max(spread, np.abs(self._expected).max() / 10)
        self._scale = np.clip(spread, 0.02 * unit, unit)

    def admit(self, build: Callable[[], Runner | None], tolerance: float) -> tuple[Runner | None, str | None]:
        """The runner if it can be built and agrees; otherwise the reason."""
        try:
            runner = build()
            if runner is None:
                return None, None
            self.cost += len(self._probes)
            difference = np.sqrt(np.mean((self._readout(runner(self._probes)) - self._expected) ** 2))
        except ImportError:
            return None, "it is not installed"
        except Exception as error:
            return None, f"it could not convert or run the model ({first_line(error)})"
        if difference <= tolerance * self._scale:
            return runner, None
        return None, f"it disagrees with the plain model by {difference:.2g}"

    def first_quiet(
        self, build: Callable[[float], Runner], precise: Runner, probes: Coalitions, leeway: float
    ) -> Runner | None:
        """Or, if none is quiet, the first past which float32 no longer helps."""
        self.cost += len(probes)
        expected, line = self._readout(precise(probes)), np.vander(probes.mean(axis=1), 2)
        scatter = np.std(expected - line @ np.linalg.lstsq(line, expected)[0], axis=0, ddof=2)
        unit, noises = self._scale * np.clip(scatter, *USUAL_SCATTER), {}
        for share in FLOAT_SHARES:
            runner = build(share)
            self.cost += len(probes)
            noise = np.std(self._readout(runner(probes)) - expected, axis=0, ddof=1)
            if (noise <= QUIET * unit).all():
                return runner
            if noise.max() <= MOST_NOISE * leeway * self._scale:
                noises[share] = noise.max()
            del runner  # or two compiled graphs are held at once
        enough = (share for share in noises if noises[share] <= AS_QUIET * min(noises.values()))
        return next(map(build, enough), None)


def tune(
    engine: Engine, scene: Scene, plain: Runner, aiming: Aiming, spare: int, *, rough: bool, hurried: bool
) -> Paths:
    """If `hurried`, nothing is compiled that was not asked for by name."""
    if not engine.tunable or spare < LEAST_SPARE:
        why = "the budget leaves too little to check it" if engine.tunable else "the model is called as it is"
        missed = engine.backend == "openvino" and not plain.name.startswith("openvino")
        return Paths(plain, fallback=f"OpenVINO is not used: {why}" if missed else None)
    n = int(scene.segments.max()) + 1
    rng, leeway = np.random.default_rng(0), noise_leeway(n, spare)
    noise_shares = np.linspace(0.3, 0.9, int(np.clip(NOISE_SHARE * spare, *NOISE_PROBES)))
    probes, calibration, noise_probes = (
        rng.random((len(shares), n)) < np.array(shares)[:, None]
        for shares in (PROBE_SHARES, CALIBRATION_SHARES, noise_shares)
    )
    try:
        checker = _Checker(plain, aiming, probes)
        head = engine.head(scene)
    except Exception as error:  # the game reports a failing model when it meets the failure itself
        why = f"The quick paths are not used: the model failed in their set-up ({first_line(error)})"
        return Paths(plain, fallback=why, cost=len(probes) + HEAD_COST)
    rough, rows = rough and aiming.log_odds and spare >= LEAST_SPARE_ROUGH, None
    if head is not None and aiming.directions is not None:
        checker.cost += head.rows_cost
        with suppress(RuntimeError):  # a layer without a gradient
            rows = engine.rows(scene, aiming.directions)
    head = None if rows is None else head

    def reduced_openvino(precision: str, precise: Runner) -> Runner | None:
        if precision == "int8":
            checker.cost += len(calibration)
            return checker.first_quiet(engine.int8(scene, rows, calibration), precise, noise_probes, leeway)
        return engine.openvino(scene, rows, precision)

    fallback = None
    if engine.prefers_openvino and (
        not hurried or engine.backend == "openvino" or engine.has_compiled(scene)
    ):
        checker.cost += TRACE_COST
        precise, reason = checker.admit(lambda: engine.openvino(scene, rows), PRECISE_TOLERANCE)
        if precise is not None:
            for precision in engine.reduced_precisions(scene) if rough else []:
                build = partial(reduced_openvino, precision, precise)
                if reduced := checker.admit(build, ROUGH_TOLERANCE * leeway)[0]:
                    return Paths(precise, reduced, None, checker.cost, head)
            return Paths(precise, None, None, checker.cost, head)
        fallback = f"OpenVINO is not used: {reason}"
    # A model that calls view() on a feature map cannot take the quicker layout.
    for channels_last in (True, False):
        on_torch = partial(engine.torch, scene, rows, channels_last=channels_last)
        precise, reason = checker.admit(on_torch, PRECISE_TOLERANCE)
        if precise is not None:
            reduced = (
                checker.admit(partial(on_torch, rough=True), ROUGH_TOLERANCE * leeway)[0] if rough else None
            )
            return Paths(precise, reduced, fallback, checker.cost, head)
    return Paths(plain, None, fallback or f"torch's quick path is not used: {reason}", checker.cost)
