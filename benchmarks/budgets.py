"""Where the time of a short call goes: small budgets, each precision at equal time, and time limits."""

import time
import warnings
from functools import partial

import numpy as np

from benchmarks.reference import load_reference, score
from benchmarks.subjects import SUBJECTS, outside, question_of
from benchmarks.timing import reconfigure, timed
from isv_xai import Explainer
from isv_xai.inference.backend_openvino import supports

SEEDS = 3
SMALL = {"segments": 64, "budget": 200}
PHOTOGRAPHS, REFERENCE_BUDGET = 4, 1200
EQUAL_SECONDS = {"chelsea": 4, "coffee": 4, "chelsea_resnet50": 8, "chelsea_vit": 15}
LIMITS = [(3, 1), (3, 5), (3, 50), (10, 1), (10, 10), (20, 50)]  # seconds, and targets


def seconds_each(model, image):
    """The pace of the default call's evaluations, and its back end, from its first few hundred."""
    marks = []

    def note(done, _):
        marks.append((done, time.perf_counter()))
        if done > 500:
            raise KeyboardInterrupt

    try:
        Explainer(model, progress=note).explain(image)
    except KeyboardInterrupt as stop:
        backend = stop.partial.backend
    first = next(mark for mark in marks if mark[0] > 120)
    return (marks[-1][1] - first[1]) / (marks[-1][0] - first[0]), backend


def photographs(data):
    return sorted(outside(data, "images/study").glob("*/*"))[7::20][:PHOTOGRAPHS]


def small_time(model, data):
    images, explainer = photographs(data), Explainer(model, **SMALL)
    explainer.explain(images[0])
    paces, backends = zip(*(seconds_each(model, image) for image in images[:2]), strict=True)
    results, seconds = zip(*(timed(partial(explainer.explain, image)) for image in images * 3), strict=True)
    return {
        "seconds": float(np.median(seconds)),
        "ratio": float(np.median(seconds) / (SMALL["budget"] * min(paces))),
        "backend": ", ".join(sorted({result.backend for result in results})),
        "default_backend": backends[int(np.argmin(paces))],
    }


def small_error(model, data):
    """Against a longer run in float32, with its stated errors as the reference's noise."""
    images = photographs(data)
    longer = SMALL | {"budget": REFERENCE_BUDGET, "seed": SEEDS, "precision": "float32"}
    references, errors = Explainer(model, **longer).explain(images), {}
    for precision in ("auto", "float32"):
        runs = [
            Explainer(model, **SMALL, seed=seed, precision=precision).explain(images) for seed in range(SEEDS)
        ]
        errors[precision] = [
            score({"values": truth.values, "values_error": truth.values_error}, run.values)["value_error"]
            for results in runs
            for truth, run in zip(references, results, strict=True)
        ]
    auto, float32 = (float(np.mean(each)) for each in errors.values())
    return {"value_error": auto, "in_float32": float32, "ratio": auto / float32}


def at_equal_time(name, precision, data, folder):
    subject, reference = SUBJECTS[name], load_reference(name, data, folder)
    explainer = Explainer(subject.model, precision=precision, time_limit=EQUAL_SECONDS[name])
    runs = []
    for seed in range(SEEDS):
        reconfigure(explainer, seed=seed)
        runs.append(explainer.explain(reference["image"], **question_of(subject, reference, data)))
    errors = [score(reference, run.values)["value_error"] for run in runs]
    return {
        "backend": ", ".join(sorted({run.backend for run in runs})),
        "evaluations": round(np.mean([run.evaluations for run in runs])),
        "value_error": float(np.mean(errors)),
        "by_seed": " ".join(f"{error:.3f}" for error in errors),
    }


def within_limit(seconds, targets, data):
    """The evaluations that would fit are those of the whole limit, less the final fit, at the call's pace."""
    marks = []
    explainer = Explainer(
        "resnet18", time_limit=seconds, progress=lambda done, _: marks.append((done, time.perf_counter()))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results, took = timed(partial(explainer.explain, photographs(data)[0], target=range(targets)))
    after = time.perf_counter() - marks[-1][1]
    steps = np.diff(marks, axis=0)
    count, spent = steps[steps[:, 0] >= 16].T  # not the pairs, which are repeated in float32
    pace = np.median(spent / count)
    refused = any("cannot be kept" in str(each.message) for each in caught)
    used = None if refused else results[0].evaluations * pace / (seconds - after)
    return {
        "took": took,
        "evaluations": results[0].evaluations,
        "of_those_that_fit": used,
        "said_at_once": refused,
    }


def run_small(journal, data):
    for model in ("resnet18", "resnet50"):
        journal.once(partial(small_time, model, data), section="small budgets", model=model)
        journal.once(partial(small_error, model, data), section="small budgets' error", model=model)


def run_precisions(journal, data):
    for name in EQUAL_SECONDS:
        for precision in ("auto", "float32", *filter(supports, ("int8", "bfloat16", "float16"))):
            measure = partial(at_equal_time, name, precision, data, journal.folder)
            journal.once(measure, section="precisions", subject=name, precision=precision)


def run_limits(journal, data):
    for seconds, targets in LIMITS:
        journal.once(
            partial(within_limit, seconds, targets, data), section="limits", seconds=seconds, targets=targets
        )
