"""Our heat map beside ShapBPT, shap's PartitionExplainer, Grad-CAM and blurred edges, at equal wall time.

Up to two processes work side by side, each on one core with one thread. All the maps of one image are made
by the same process, one after another.
"""

import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context

import numpy as np
from scipy.stats import bootstrap

from benchmarks.borrowed import shap_bpt_folder
from benchmarks.subjects import outside

SECTION, OURS = "heatmaps", "isv-xai"
TIMES = (2, 5, 15)
MEASURES = {
    "hidden": "Fall in log-odds, hidden",
    "inpainted": "Fall in log-odds, inpainted",
    "shown": "Probability, shown alone",
}
MAX_PROCESSES = 2
_worker = {}


def run(journal, data, images=30):
    if data is None:
        return
    files = sorted(outside(data, "images/study").glob("*/*.jpg"))
    chosen = [files[at] for at in np.random.default_rng(0).permutation(len(files))[:images]]
    left = [file for file in chosen if not journal.find(section=SECTION, image=file.name)]
    if not left:
        return
    shap_bpt_folder()
    context = get_context("spawn")
    cores = context.Queue()
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None]
    for core in (usable := usable[:MAX_PROCESSES]):
        cores.put(core)
    warm_up = min(outside(data, "images/baseline").iterdir())
    pool = ProcessPoolExecutor(len(usable), context, _start, (cores, warm_up))
    try:
        futures = {pool.submit(_measure, file): file for file in left}
        for future in as_completed(futures):
            journal.once(future.result, section=SECTION, image=futures[future].name)
    finally:
        pool.shutdown(cancel_futures=True)


def _start(cores, warm_up):
    """Pin this process, warm every method up, and find how many evaluations each rival has time for."""
    if (core := cores.get()) is not None:
        os.sched_setaffinity(0, {core})
    import torch
    from threadpoolctl import threadpool_limits

    from benchmarks.heatmaps import Methods

    torch.set_num_threads(1)
    threadpool_limits(1)
    methods = Methods(warm_up, TIMES)
    photograph = methods.photograph(warm_up)
    methods.timed(methods.grad_cam, photograph)
    rivals = {"ShapBPT": methods.shap_bpt, "PartitionExplainer": methods.partition}
    budgets = {name: methods.evaluations_for(rival, photograph, TIMES) for name, rival in rivals.items()}
    _worker.update(methods=methods, rivals=rivals, budgets=budgets)


def _measure(file):
    methods, budgets = _worker["methods"], _worker["budgets"]
    photograph, maps = methods.photograph(file), []

    def record(name, limit, method, *arguments):
        heat, cost = methods.timed(method, photograph, *arguments)
        maps.append({"method": name, "limit": limit, **cost, **photograph.judge(heat)})
        return cost["seconds"]

    for limit in TIMES:
        record(OURS, limit, methods.ours, limit)
        for name, rival in _worker["rivals"].items():
            seconds = record(name, limit, rival, round(budgets[name][limit]))
            budgets[name][limit] *= (limit / seconds) ** 0.7  # damped, since one time is noisy
    record("Grad-CAM", None, methods.grad_cam)
    record("Blurred edges", None, methods.edges)
    return {"maps": maps}


def tables(journal):
    """The means, and our lead over each rival at each time with its 95% interval over the paired images."""
    runs = {}
    for row in journal.find(section=SECTION):
        for each in row["maps"]:
            runs.setdefault((each["method"], each["limit"]), []).append(each)

    def column(key, name):
        return np.array([each[name] for each in runs[key]], dtype=float)

    means = [
        {"Method": key[0], "Time limit": key[1], "Images": len(runs[key])}
        | {name.capitalize(): float(column(key, name).mean()) for name in ("seconds", "evaluations")}
        | {title: float(column(key, name).mean()) for name, title in MEASURES.items()}
        for key in runs
    ]
    leads = [
        {"Our time limit": limit, "Rival": key[0]}
        | {title: lead(column((OURS, limit), name) - column(key, name)) for name, title in MEASURES.items()}
        for limit in TIMES
        for key in runs
        if key[0] != OURS and key[1] in (limit, None)
    ]
    return {"Heat maps at equal time": means, "Our heat map minus each rival's": leads}


def lead(differences):
    """The mean difference, its bootstrap interval, and the verdict."""
    if len(differences) < 3:
        return f"{differences.mean():+.3g}"
    found = bootstrap((differences,), np.mean, method="percentile", random_state=0)
    low, high = found.confidence_interval
    unclear = "ahead, unclear" if differences.mean() > 0 else "behind, unclear"
    verdict = "win" if low > 0 else "**loss**" if high < 0 else unclear
    return f"{differences.mean():+.2f} ({low:+.2f} to {high:+.2f}), {verdict}"
