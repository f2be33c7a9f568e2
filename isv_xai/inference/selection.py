"""Choosing the back end: the fastest runners that agree with the eager model on a few masked images.

The choice rests on the hardware, the graph and the outputs, and on a stopwatch only under a time limit,
so that the same seed gives the same result.
"""

from collections.abc import Callable
from functools import partial
from math import inf

import numpy as np

from isv_xai.errors import first_line, warn
from isv_xai.estimators.low_precision import noise_leeway, noise_ratio, scatter_about_line
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.inference.cell_logits import ChannelWeights
from isv_xai.inference.devices import autocast_type
from isv_xai.inference.engine import Trace
from isv_xai.inference.game import Backend, ResolvedTargets
from isv_xai.inference.masker import Runner

PROBE_SHARES = (0.4, 0.65, 0.8, 0.97)  # of the regions shown
CALIBRATION_SHARES = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0)
NOISE_PROBES = (5, 15)  # the least and the most further probes for int8, which get 1/125 of the budget
# The first layers' rounding errors grow most. So much of the work is left in float32 there, in turn.
FLOAT32_SHARES = (0.0, 0.1, 0.25)
# A few probes measure noise loosely, so int8 must pass with a margin what the estimator tests again later.
INT8_MARGIN = 2 / 3
MIN_BUDGET, MIN_BUDGET_FOR_LOW_PRECISION = 64, 400  # spare evaluations, below which compiling does not pay
# Under a time limit, compiling pays only with this much time left, and this many eager evaluations' worth.
MIN_SECONDS_TO_COMPILE, MIN_TO_COMPILE = 6, 300
FLOAT32_TOLERANCE, HALF_TOLERANCE = 0.02, 0.5  # root mean square difference in log-odds


def select_backend(
    targets: ResolvedTargets, spare: int, *, low_precision: bool, seconds: float = inf
) -> Backend:
    """The back end that `spare` evaluations and `seconds` repay. Warns if the usual one cannot be used."""
    evaluator = targets.evaluator
    engine, eager = evaluator.engine, evaluator.eager
    in_time = seconds / evaluator.seconds_each
    worthwhile = spare >= MIN_BUDGET and in_time >= MIN_BUDGET / 2
    if engine.module is not None and worthwhile:
        low_precision &= targets.log_odds and min(spare, in_time) >= MIN_BUDGET_FOR_LOW_PRECISION
        may_compile = seconds >= MIN_SECONDS_TO_COMPILE and in_time >= MIN_TO_COMPILE
        with engine.lock:
            backend = _fastest(targets, spare, low_precision, may_compile)
    elif engine.backend == "openvino" and not eager.name.startswith("openvino"):
        why = (
            "the model is called as it is"
            if engine.module is None
            else "the budget leaves too little to check it"
        )
        backend = Backend(eager, fallback=f"OpenVINO is not used: {why}")
    else:
        backend = Backend(eager)
    uncopied = evaluator.fallback if engine.module is None and worthwhile else None
    if reason := uncopied or backend.fallback:
        warn(f"{reason}. Continuing with {backend.name}.")
    return backend


def _fastest(targets: ResolvedTargets, spare: int, low_precision: bool, may_compile: bool) -> Backend:
    evaluator = targets.evaluator
    engine, masker = evaluator.engine, evaluator.masker
    try:
        probes = _Probes(targets, spare)
        trace = engine.trace(masker)
    except Exception as error:  # the game reports a failing model when it meets the failure itself
        why = f"the model failed in their set-up ({first_line(error.__cause__ or error)})"
        return Backend(evaluator.eager, fallback=f"The fast back ends are not used: {why}")
    # Finding the feature map and converting each take one image, once. Every image is charged for them,
    # so that its share of the budget does not depend on the images before it.
    evaluator.count(1)
    weights = centres = fallback = None
    if trace.feature_map is not None and targets.directions is not None:
        evaluator.count(trace.feature_map.weights_cost)
        weights = trace.channel_weights(masker, targets.directions)
        centres = None if weights is None else trace.feature_map.centres(masker.segments.shape)

    wanted = may_compile or engine.backend == "openvino" or "float32" in trace.compiled
    if wanted and engine.device.type == "cpu" and engine.backend != "torch":
        evaluator.count(1)
        float32 = probes.agreeing(partial(trace.on_openvino, masker, weights, "float32"), FLOAT32_TOLERANCE)
        if not isinstance(float32, str):
            low = _low_precision_openvino(trace, weights, probes, float32) if low_precision else None
            return Backend(float32, low, centres)
        fallback = f"OpenVINO is not used: {float32}"
    for channels_last in (True, False):  # a model that calls view() on a feature map needs the slower layout
        on_torch = partial(trace.on_torch, masker, weights, channels_last)
        float32 = probes.agreeing(partial(on_torch, None), FLOAT32_TOLERANCE)
        if not isinstance(float32, str):
            half = autocast_type(engine.device) if low_precision else None
            low = None if half is None else probes.in_half(partial(on_torch, half))
            return Backend(float32, low, centres, fallback)
    return Backend(evaluator.eager, fallback=fallback or f"torch's fast back end is not used: {float32}")


def _low_precision_openvino(
    trace: Trace, weights: ChannelWeights | None, probes: "_Probes", float32: Runner
) -> Runner | None:
    for precision in trace.low_precisions():
        if precision == "int8":
            runner = probes.in_int8(partial(trace.in_int8, probes.masker, weights), float32)
        else:
            runner = probes.in_half(partial(trace.on_openvino, probes.masker, weights, precision))
        if runner is not None:
            return runner
    return None


class _Probes:
    """A few masked images, on which runners are compared with the eager model."""

    def __init__(self, targets: ResolvedTargets, spare: int) -> None:
        self._targets, self.masker = targets, targets.evaluator.masker
        self._leeway = noise_leeway(self.masker.n, spare)
        rng = np.random.default_rng(0)
        further = np.linspace(0.3, 0.9, int(np.clip(spare / 125, *NOISE_PROBES)))
        self._coalitions, self._calibration, self._further = (
            rng.random((len(shares), self.masker.n)) < np.array(shares)[:, None]
            for shares in (PROBE_SHARES, CALIBRATION_SHARES, further)
        )
        self._expected = self._read(targets.evaluator.eager, self._coalitions)
        # A model that barely reacts to masking needs a tolerance to match.
        spread = np.ptp(self._expected, axis=0).max()
        unit = 1 if targets.log_odds else max(spread, np.abs(self._expected).max() / 10)
        self._scale = np.clip(spread, 0.02 * unit, unit)

    def agreeing(self, build: Callable[[], Runner], tolerance: float) -> Runner | str:
        """The runner if it can be built and agrees; otherwise the reason."""
        try:
            runner = build()
            difference = np.sqrt(np.mean((self._read(runner, self._coalitions) - self._expected) ** 2))
        except ImportError:
            return "it is not installed"
        except Exception as error:
            return f"it could not convert or run the model ({first_line(error.__cause__ or error)})"
        if difference <= tolerance * self._scale:
            return runner
        return f"it disagrees with the eager model by {difference:.2g}"

    def in_half(self, build: Callable[[], Runner]) -> Runner | None:
        """The 16-bit runner, if it agrees as well as 16 bits can."""
        runner = self.agreeing(build, HALF_TOLERANCE * self._leeway)
        return None if isinstance(runner, str) else runner

    def in_int8(
        self, calibrate: Callable[[Coalitions], Callable[[float], Runner]], float32: Runner
    ) -> Runner | None:
        """The int8 runner with the fewest float32 layers whose noise is tolerable, if there is one."""
        coalitions = np.concatenate([self._coalitions, self._further])
        exact = np.concatenate([self._expected, self._read(float32, self._further)])
        scatter = scatter_about_line(exact, coalitions.mean(axis=1, keepdims=True))
        self._targets.evaluator.count(len(self._calibration))
        try:
            build = calibrate(self._calibration)
            for share in FLOAT32_SHARES:
                runner = build(share)
                if noise_ratio(self._read(runner, coalitions), exact, scatter, self._leeway) <= INT8_MARGIN:
                    return runner
                del runner  # or two compiled graphs are held at once
        except Exception:  # a graph that the quantiser cannot rewrite still runs in float32
            return None
        return None

    def _read(self, runner: Runner, coalitions: Coalitions) -> Floats:
        return self._targets.read(self._targets.evaluator.run(runner, coalitions))[..., 0]
