"""Error against evaluations, for our estimator and the peers."""

from functools import partial

from benchmarks.borrowed import FIRST_RELEASE, first_release
from benchmarks.call import timed_call
from benchmarks.peers import PEERS, Remembered
from benchmarks.processes import in_own_process
from benchmarks.reference import load_reference, score
from benchmarks.subjects import BESIDE_PEERS, SUBJECTS, available, game_of, model_options, question_of
from isv_xai import Explanation

OURS = "isv-xai"
SMALL_BUDGETS = (250, 1000)
PEERS_BUDGETS = (4000, 1000)
SEED = 0


def run_ours(journal, data):
    for name in available(data):
        call(journal, name, data, SUBJECTS[name].budget)
    for name in BESIDE_PEERS:
        for budget in SMALL_BUDGETS:
            call(journal, name, data, budget)


def call(journal, name, data, budget, method=OURS, **options):
    """One whole call. `method` is the first release, or names the `options` that the present one gets."""

    def measure():
        subject, reference = SUBJECTS[name], load_reference(name, data, journal.folder)
        code, file = (
            first_release() if method == FIRST_RELEASE else None,
            saved(journal, name, budget, method),
        )
        settings = model_options(subject.model) | {"budget": budget, "seed": SEED} | options
        asked = question_of(subject, reference, data)
        follow = subject.followed and method == OURS
        timed = in_own_process(
            timed_call, code, subject.model, settings, reference["image"], asked, file, follow
        )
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
