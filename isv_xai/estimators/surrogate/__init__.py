"""The default estimator: fit a model of the game, take its Shapley values, and correct them."""

from collections.abc import Iterator

import numpy as np

from isv_xai.common.threads import one_blas_thread
from isv_xai.errors import Interrupted
from isv_xai.estimators.meter import CHUNK, Meter
from isv_xai.estimators.result import Estimate, Samples, relative_error
from isv_xai.estimators.surrogate.conclusion import Conclusion
from isv_xai.estimators.surrogate.evidence import Evidence
from isv_xai.estimators.surrogate.sampling import draw_more, size_density
from isv_xai.games.blackbox import Coalitions, Hints

LEAST_BUDGET = 16  # fewer evaluations fit nothing
PILOT = 64  # the first round, spread over all sizes
FIRST_CHECK = 400  # evaluations before the errors are trusted to stop the run
PAIRED_EVERY = 64  # one rough evaluation in this many is repeated precisely
MOST_ROUGH_NOISE = 0.3  # in log-odds; past it, the rough game costs more accuracy than its speed buys


def surrogate(meter: Meter, seed: int, tolerance: float | None, resume: Samples | None) -> list[Estimate]:
    n, hints = meter.n, meter.hints
    if resume is None:
        evidence = Evidence.start(n, meter.outputs(np.repeat([[False], [True]], n, axis=1)))
    else:
        evidence = Evidence.restore(resume, n)
    check_at = FIRST_CHECK
    try:
        while (left := meter.planned - meter.spent) > 0:
            have = len(evidence.coalitions)
            step = max(have, PILOT)
            if tolerance is not None:
                if have >= check_at:
                    conclusions = _conclude(evidence, hints)
                    error = max(relative_error(each.values, each.values_error) for each in conclusions)
                    if error <= tolerance:
                        return _estimates(evidence, conclusions)
                    # The error falls no faster than the square root of the evaluations.
                    check_at = int(have * np.clip((error / tolerance) ** 2, 1.2, 2))
                step = min(step, check_at - have)
            density = size_density(n, evidence.coalitions.sum(axis=1), evidence.outputs, hints.log_odds)
            rng = np.random.default_rng([seed, have])
            coalitions = draw_more(evidence.coalitions, density, min(step, left), rng)
            if not len(coalitions):  # every coalition has been seen
                break
            for grown in _evaluate(meter, evidence, coalitions):
                evidence = grown
        return _estimates(evidence, _conclude(evidence, hints))
    except KeyboardInterrupt:
        if evidence.evaluations < LEAST_BUDGET:
            raise
        raise Interrupted(_estimates(evidence, _conclude(evidence, hints))) from None


def _evaluate(meter: Meter, evidence: Evidence, coalitions: Coalitions) -> Iterator[Evidence]:
    """The evidence after each chunk, until the coalitions or the budget run out."""
    for start in range(0, len(coalitions), CHUNK):
        chunk = coalitions[start : start + CHUNK]
        paired = meter.hints.rough is not None and evidence.rough_noise <= MOST_ROUGH_NOISE
        # Denser at first, so that a small budget too has enough pairs to show the drift.
        every = PAIRED_EVERY // 8 if len(evidence.coalitions) < PILOT else PAIRED_EVERY
        repeated = paired & ((len(evidence.coalitions) + np.arange(len(chunk))) % every == every - 1)
        affordable = np.cumsum(1 + repeated) <= meter.planned - meter.spent
        if not affordable.any():
            if meter.spent == meter.planned:
                return
            affordable[0], repeated[0] = True, False
        chunk, repeated = chunk[affordable], repeated[affordable]
        outputs, parts = meter.outputs_and_parts(chunk, rough=paired)
        blank = np.full_like(outputs, np.nan)
        if repeated.any():
            blank[repeated] = meter.outputs(chunk[repeated])
        rough, precise = (outputs, blank) if paired else (blank, outputs)
        evidence = evidence.extended(chunk, rough, precise, parts)
        yield evidence


def _conclude(evidence: Evidence, hints: Hints) -> list[Conclusion]:
    with one_blas_thread():
        return [
            Conclusion(
                evidence.coalitions, evidence.corrected(output), evidence.parts[:, output], ends, hints
            )
            for output, ends in enumerate(evidence.ends.T)
        ]


def _estimates(evidence: Evidence, conclusions: list[Conclusion]) -> list[Estimate]:
    with one_blas_thread():
        matrices = [each.matrix() for each in conclusions]
        return [
            Estimate(
                values=each.values,
                values_error=each.values_error,
                matrix=matrices[output][0],
                matrix_error=matrices[output][1],
                empty=each.empty,
                full=each.full,
                evaluations=evidence.evaluations,
                estimator="surrogate",
                samples=evidence.samples(output),
                changes=each.surrogate.changes,
            )
            for output, each in enumerate(conclusions)
        ]
