"""One long run: its time against a tenth of the budget, and its error along the way."""

import time
from dataclasses import replace
from functools import partial

from benchmarks.accuracy import OURS
from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.reference import load_reference, score
from benchmarks.subjects import SUBJECTS, explain_reference, explainer_for, main_subject
from isv_xai import Explanation
from isv_xai.explaining.explainer import LEAST_REFINEMENT

BUDGETS = (3200, 32_000)
STOPS = (500, 1000, 2000, 4000, 8000, 16_000, 32_000)
SEED = 3  # one that the comparison with the peers does not use


def timed_call(name, budget, data, work):
    subject, reference = SUBJECTS[name], load_reference(name, data, work)
    explainer_for(subject.model, budget=budget, seed=SEED)
    start = time.perf_counter()
    result = explain_reference(subject, reference, data, budget=budget, seed=SEED)
    measured = {"seconds": time.perf_counter() - start, "peak_mb": peak_megabytes()}
    result.save(work / f"{name}.{budget}.npz")
    return measured


def stopped_at(name, result, evaluations):
    """The result as if the run had stopped earlier: its first samples, fitted again."""
    rows = [f"samples/{key}" for key in ("coalitions", "rough", "precise", "parts")]
    kept = len(result.state[rows[0]]) * (evaluations - LEAST_REFINEMENT) // result.evaluations
    earlier = replace(result, state={**result.state, **{key: result.state[key][:kept] for key in rows}})
    return explainer_for(SUBJECTS[name].model).refine(earlier, budget=LEAST_REFINEMENT)


def run(journal, data):
    name, work = main_subject(data), journal.folder
    for budget in BUDGETS:
        measure = partial(in_own_process, timed_call, name, budget, data, work)
        journal.once(measure, section="growth", subject=name, budget=budget)

    def error_at(evaluations):
        result = stopped_at(name, Explanation.load(work / f"{name}.{BUDGETS[-1]}.npz"), evaluations)
        return score(load_reference(name, data, work), result.values, result.values_error, result.matrix)

    for stop in STOPS:
        journal.once(partial(error_at, stop), section="convergence", subject=name, method=OURS, budget=stop)
