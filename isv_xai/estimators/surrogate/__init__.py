"""The default estimator: fit a model of the game, take its Shapley values, and correct them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from isv_xai.common.threads import one_blas_thread
from isv_xai.errors import Interrupted
from isv_xai.estimators.meter import Meter
from isv_xai.estimators.result import Estimate, Samples
from isv_xai.estimators.rounds import Rounds, Watch
from isv_xai.estimators.surrogate.conclusion import Conclusion
from isv_xai.estimators.surrogate.evidence import Evidence
from isv_xai.estimators.surrogate.sampling import draw_more, size_density
from isv_xai.games.blackbox import Coalitions, Hints, noise_leeway

LEAST_BUDGET = 16  # fewer evaluations fit nothing
PILOT = 64  # the first round, spread over all sizes
FIRST_CHECK = 400  # evaluations before the errors are trusted to stop the run
PAIRED_EVERY = 64  # one rough evaluation in this many is repeated precisely
MOST_ROUGH_NOISE = 0.3  # in log-odds; past it, the rough game costs more accuracy than its speed buys


def surrogate(meter: Meter, seed: int, watch: Watch, resume: Samples | None) -> list[Estimate]:
    n, hints = meter.n, meter.hints
    if resume is None:
        evidence = Evidence.start(n, meter.outputs(np.repeat([[False], [True]], n, axis=1)))
    else:
        evidence = Evidence.restore(resume, n)
    rounds = Rounds(watch, len(evidence.coalitions), meter.planned, FIRST_CHECK)
    try:
        while (left := meter.planned - meter.spent) > 0:
            have = len(evidence.coalitions)
            if have and (estimates := rounds.pause(have, partial(_conclude, evidence, hints))):
                return estimates
            density = size_density(n, evidence.coalitions.sum(axis=1), evidence.outputs, hints.log_odds)
            rng = np.random.default_rng([seed, have])
            coalitions = draw_more(evidence.coalitions, density, min(rounds.step(have, PILOT), left), rng)
            if not len(coalitions):  # every coalition has been seen
                break
            for grown in _evaluate(meter, rounds, evidence, coalitions):
                evidence = grown
        return _conclude(evidence, hints)
    except KeyboardInterrupt:
        if evidence.evaluations < LEAST_BUDGET:
            raise
        raise Interrupted(_conclude(evidence, hints)) from None


def _evaluate(meter: Meter, rounds: Rounds, evidence: Evidence, coalitions: Coalitions) -> Iterator[Evidence]:
    """The evidence after each chunk, until the coalitions, the budget or the time run out."""
    most_noise = MOST_ROUGH_NOISE * noise_leeway(meter.n, meter.planned)
    while len(coalitions) and (in_time := rounds.affordable(len(evidence.coalitions))):
        # Half at a time, since the pace may drop.
        chunk, coalitions = np.split(coalitions, [int(min(meter.hints.chunk, (in_time + 1) / 2))])
        paired = meter.hints.rough is not None and evidence.rough_noise <= most_noise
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


def _conclude(evidence: Evidence, hints: Hints) -> list[Estimate]:
    with one_blas_thread():
        return [_estimate(evidence, output, hints) for output in range(evidence.ends.shape[1])]


def _estimate(evidence: Evidence, output: int, hints: Hints) -> Estimate:
    outputs, parts, ends = evidence.corrected(output), evidence.parts[:, output], evidence.ends[:, output]
    found = Conclusion(evidence.coalitions, outputs, parts, ends, hints)
    matrix, matrix_error = found.matrix()
    return Estimate(
        values=found.values,
        values_error=found.values_error,
        matrix=matrix,
        matrix_error=matrix_error,
        empty=found.empty,
        full=found.full,
        evaluations=evidence.evaluations,
        estimator="surrogate",
        samples=evidence.samples(output),
        changes=found.surrogate.changes,
    )
