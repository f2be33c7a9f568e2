"""One first call, timed in a process of its own. isv_xai is imported late, since it may be an earlier one."""

import sys
import time
from functools import partial
from importlib import import_module

from benchmarks.processes import peak_megabytes


def timed_call(code, model, options, picture, asked, file, follow):
    """Importing and reading the weights come before the clock starts; converting the model does not."""
    if code is not None:
        sys.path.insert(0, str(code))
    package, surrogate = import_module("isv_xai"), import_module("isv_xai.estimators.surrogate")
    if code is not None and not package.__file__.startswith(str(code)):
        raise RuntimeError(f"isv_xai was imported from {package.__file__}, not from {code}")
    fits, reports, updates = {}, [], []

    def timed(step, *arguments):
        start = time.perf_counter()
        found = step(*arguments)
        fits[step] = time.perf_counter() - start
        return found

    def show(result):
        updates.append((result.firm, reports[-1], time.perf_counter()))

    for name in {"_conclude", "_estimates"} & vars(surrogate).keys():  # the first release has two steps
        setattr(surrogate, name, partial(timed, getattr(surrogate, name)))
    if follow:
        options |= {"progress": lambda *_: reports.append(time.perf_counter()), "on_update": show}
    explainer = package.Explainer(model, **options)
    start = time.perf_counter()
    result = explainer.explain(picture, **asked)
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
