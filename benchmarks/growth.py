"""Time against the budget and the regions, and one long run's error along the way."""

from functools import partial

import numpy as np

from benchmarks.accuracy import call, saved
from benchmarks.call import timed_call
from benchmarks.processes import in_own_process
from benchmarks.reference import load_reference, score
from benchmarks.replay import hints_of, stopped_at
from benchmarks.subjects import SUBJECTS, explainer_for, model_options
from isv_xai import Explanation

NAME = "coffee_lite0"  # the quickest model, beside which our own work weighs most
BUDGETS = (1600, 16_000)
STOPS = (500, 1000, 2000, 4000, 8000, 16_000)
SIDE_OF_MANY = 50  # a grid of 2,500 regions, since SLIC rounds that count down to about 2,000


def run(journal, data):
    model, reference = SUBJECTS[NAME].model, load_reference(NAME, data, journal.folder)
    for budget in BUDGETS:
        call(journal, NAME, data, budget)
    longest = Explanation.load(saved(journal, NAME, BUDGETS[-1]))
    hints = hints_of(explainer_for(model), longest)

    def error_at(evaluations):
        result = stopped_at(longest, evaluations, hints)
        return score(reference, result.values, result.values_error)

    for stop in STOPS:
        journal.once(partial(error_at, stop), section="convergence", subject=NAME, evaluations=stop)
    cells = np.arange(224) * SIDE_OF_MANY // 224
    asked, file = {"segments": np.add.outer(cells * SIDE_OF_MANY, cells)}, journal.folder / "many.npz"
    many = (timed_call, model, model_options(model), reference["image"], asked, file, False)
    journal.once(partial(in_own_process, *many), section="regions", regions=SIDE_OF_MANY**2)
