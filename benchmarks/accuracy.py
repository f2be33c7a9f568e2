"""Error against evaluations, for our estimators and the peers."""

import time
from functools import partial

from benchmarks.peers import PEERS, Remembered
from benchmarks.reference import score
from benchmarks.subjects import SUBJECTS, explain_reference, explainer_for, game_of
from isv_xai.estimators import estimate
from isv_xai.estimators.dispatch import least_budget

OURS = "isv-xai"
PERMUTATION = "isv-xai permutation"


def run_ours(journal, name, reference, data, budgets, seeds):
    """The whole call as a user makes it, on fresh evaluations; only loading the model is not timed."""

    def measure(budget, seed):
        explainer_for(SUBJECTS[name].model, budget=budget, seed=seed)
        start = time.perf_counter()
        result = explain_reference(SUBJECTS[name], reference, data, budget=budget, seed=seed)
        seconds = time.perf_counter() - start
        explainer_for.cache_clear()
        scores = score(reference, result.values, result.values_error, result.matrix)
        return {"evaluations": result.evaluations, "seconds": seconds, "backend": result.backend, **scores}

    for budget in budgets:
        for seed in seeds:
            key = {"subject": name, "method": OURS, "budget": budget, "seed": seed}
            journal.once(partial(measure, budget, seed), section="accuracy", **key)


def run_peers(journal, name, reference, data, budgets, seeds, methods=(*PEERS, PERMUTATION)):
    game = None

    def measure(method, budget, seed):
        nonlocal game
        game = game or Remembered(game_of(SUBJECTS[name], reference, data))
        game.asked = 0
        if method == PERMUTATION:
            found = estimate(game, estimator="permutation", budget=budget, seed=seed)
            scores = score(reference, found.values, matrix=found.matrix)
        else:
            scores = score(reference, PEERS[method](game, budget, seed))
        return {"evaluations": game.asked, **scores}

    n = len(reference["values"])
    for method in methods:
        least = least_budget("permutation", n) if method == PERMUTATION else n + 2
        for budget in (budget for budget in budgets if budget >= least):
            for seed in seeds:
                key = {"subject": name, "method": method, "budget": budget, "seed": seed}
                journal.once(partial(measure, method, budget, seed), section="accuracy", **key)
