"""One first call, timed in a process of its own."""

import time
from functools import partial

from benchmarks.processes import peak_megabytes
from isv_xai import Explainer
from isv_xai.estimators import surrogate


def timed_call(model, options, image, asked, file, follow):
    """Importing and reading the weights come before the clock starts; converting the model does not."""
    fits, reports, updates = {}, [], []

    def timed(step, *arguments):
        start = time.perf_counter()
        found = step(*arguments)
        fits[step] = time.perf_counter() - start
        return found

    def show(result):
        updates.append((result.firm, reports[-1], time.perf_counter()))

    surrogate._estimates = partial(timed, surrogate._estimates)
    if follow:
        options |= {"progress": lambda *_: reports.append(time.perf_counter()), "on_update": show}
    explainer = Explainer(model, **options)
    start = time.perf_counter()
    result = explainer.explain(image, **asked)
    seconds = time.perf_counter() - start
    measured = {"seconds": seconds, "fit_seconds": sum(fits.values()), "peak_mb": peak_megabytes()}
    result.save(file)
    if follow:
        measured |= {
            "updates": len(updates) - 1,
            "first_update": (updates[0][2] - start) / seconds,
            "in_updates": sum(shown - paused for _, paused, shown in updates[:-1]) / seconds,
        }
    return measured
