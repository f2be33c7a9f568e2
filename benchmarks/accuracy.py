"""Error against evaluations, for our estimator and the peers."""

from functools import partial

import numpy as np

from benchmarks.call import timed_call
from benchmarks.peers import PEERS, Remembered
from benchmarks.processes import in_own_process
from benchmarks.reference import load_reference, score
from benchmarks.subjects import BESIDE_PEERS, SUBJECTS, available, game_of, model_options, question_of
from isv_xai import Explanation
from isv_xai.estimators import estimate
from isv_xai.games.blackbox import Hints
from isv_xai.images.regions import layout_of

OURS = "isv-xai"
OUTPUT_ALONE = "isv-xai, from the output alone"
SMALL_BUDGETS = (250, 1000)
PEERS_BUDGETS = (4000, 1000)
SEED = 0


def run_ours(journal, data):
    for name in available(data):
        call(journal, name, data, SUBJECTS[name].budget)
    for name in BESIDE_PEERS:
        for budget in SMALL_BUDGETS:
            call(journal, name, data, budget)
        for budget in (*SMALL_BUDGETS, SUBJECTS[name].budget):
            key = {"subject": name, "method": OUTPUT_ALONE, "budget": budget}
            journal.once(partial(_from_output_alone, journal, name, data, budget), section="peers", **key)


def _from_output_alone(journal, name, data, budget):
    """Our estimator with no feature map, as the peers have none. It still knows where the regions lie."""
    reference = load_reference(name, data, journal.folder)
    game = game_of(SUBJECTS[name], reference, data).log_odds
    hints = Hints(log_odds=True, layout=layout_of(np.asarray(reference["segments"])))
    found = estimate(game, estimator="surrogate", budget=budget, seed=SEED, hints=hints)
    return {"evaluations": found.evaluations, **score(reference, found.values)}


def call(journal, name, data, budget, method=OURS, **options):
    """One whole call. `method` names the `options` that it gets."""

    def measure():
        subject, reference = SUBJECTS[name], load_reference(name, data, journal.folder)
        file = saved(journal, name, budget, method)
        settings = model_options(subject.model) | {"budget": budget, "seed": SEED} | options
        asked = question_of(subject, reference, data)
        follow = subject.followed and method == OURS
        timed = in_own_process(timed_call, subject.model, settings, reference["image"], asked, file, follow)
        result = Explanation.load(file)
        scores = score(reference, result.values, result.values_error, result.matrix)
        return {"evaluations": result.evaluations, "backend": result.backend, **timed, **scores}

    journal.once(measure, section="calls", subject=name, method=method, budget=budget)


def saved(journal, name, budget, method=OURS):
    return journal.folder / f"{name}.{budget}.{method}.npz"


def run_peers(journal, data):
    """The peers play the game in float32, and are scored on their evaluations alone."""

    def measure(game, reference, method, budget):
        game.asked = 0
        values = PEERS[method](game, budget, SEED)
        return {"evaluations": game.asked, **score(reference, values)}

    for name in BESIDE_PEERS:
        reference = load_reference(name, data, journal.folder)
        game = Remembered(game_of(SUBJECTS[name], reference, data))
        for budget in PEERS_BUDGETS:
            for method in PEERS:
                key = {"subject": name, "method": method, "budget": budget}
                journal.once(partial(measure, game, reference, method, budget), section="peers", **key)
