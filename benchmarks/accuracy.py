"""Error against evaluations and seconds, for our estimators and the peers."""

import time
from functools import partial

from benchmarks.peers import PEERS, Remembered
from benchmarks.processes import in_own_process
from benchmarks.reference import load_reference, score
from benchmarks.speed import eager_rate
from benchmarks.subjects import (
    HEADLINE,
    SUBJECTS,
    available,
    explain_reference,
    explainer_for,
    game_of,
    main_subject,
)
from isv_xai.estimators import estimate

OURS = "isv-xai"
PERMUTATION = "isv-xai permutation"
SEEDS = (0, 1, 2)
SMALL_BUDGETS = (250, 500)
SHORT_BUDGET = 1000  # for the peers, on one subject
LONG_BUDGET = 16_000  # for the best peer, on one subject


def run_ours(journal, data):
    """resnet18 on fresh evaluations, and the plain model's speed, which gives the peers' seconds."""
    journal.once(partial(in_own_process, eager_rate, "resnet18"), section="plain")
    for name in available(data, HEADLINE):
        for budget in SMALL_BUDGETS:
            _ours(journal, name, data, budget, SEEDS[0])
        for seed in SEEDS:
            _ours(journal, name, data, SUBJECTS[name].budget, seed)


def run_peers(journal, data):
    main = main_subject(data)
    peers = {name: _Peers(journal, name, data) for name in available(data, HEADLINE)}
    for method in PEERS:
        peers[main].run(method, SUBJECTS[main].budget)
        peers[main].run(method, SHORT_BUDGET)
    rows = [row for method in PEERS for row in journal.find(subject=main, method=method, budget=4000)]
    peers[main].run(min(rows, key=lambda row: row["value_error"])["method"], LONG_BUDGET)
    for method in PEERS:
        for name, each in peers.items():
            each.run(method, SUBJECTS[name].budget)


def run_models(journal, data):
    """The other subjects. At a few dozen regions, Algorithm 3 can afford an order too."""
    for name, subject in SUBJECTS.items():
        if name not in HEADLINE:
            _ours(journal, name, data, subject.budget, SEEDS[0])
    peers = _Peers(journal, "motorcycle_resnet50", data)
    for method in (*PEERS, PERMUTATION):
        peers.run(method, SUBJECTS["motorcycle_resnet50"].budget)


def _ours(journal, name, data, budget, seed):
    """The whole call, conversion included; only loading the model is not timed."""

    def measure():
        subject, reference = SUBJECTS[name], load_reference(name, data, journal.folder)
        explainer_for.cache_clear()
        explainer_for(subject.model, budget=budget, seed=seed)
        start = time.perf_counter()
        result = explain_reference(subject, reference, data, budget=budget, seed=seed)
        seconds = time.perf_counter() - start
        result.save(journal.folder / f"{name}.{budget}.{seed}.npz")
        scores = score(reference, result.values, result.values_error, result.matrix)
        return {"evaluations": result.evaluations, "seconds": seconds, "backend": result.backend, **scores}

    journal.once(measure, section="accuracy", subject=name, method=OURS, budget=budget, seed=seed)


class _Peers:
    """The peers play one subject's game in float32, and are scored on their evaluations alone."""

    def __init__(self, journal, name, data):
        self._journal, self._name, self._data = journal, name, data
        self._reference = load_reference(name, data, journal.folder)
        self._game = None

    def run(self, method, budget):
        key = {"subject": self._name, "method": method, "budget": budget, "seed": SEEDS[0]}
        self._journal.once(partial(self._measure, method, budget), section="accuracy", **key)

    def _measure(self, method, budget):
        game = self._game = self._game or Remembered(
            game_of(SUBJECTS[self._name], self._reference, self._data)
        )
        game.asked = 0
        if method == PERMUTATION:
            values = estimate(game, estimator="permutation", budget=budget, seed=SEEDS[0]).values
        else:
            values = PEERS[method](game, budget, SEEDS[0])
        return {"evaluations": game.asked, **score(self._reference, values)}
