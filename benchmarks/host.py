"""The evaluations a second that the host could feed to a device, with a model that costs nothing."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import skimage.data
import torch
from torch import nn

from isv_xai import Explainer
from isv_xai.estimators import estimate
from isv_xai.inference.backend_torch import BATCH_AT_224, Batched
from isv_xai.inference.game import STEPS_AT_ONCE

BUDGETS = {"surrogate": (4000, 40_000), "permutation": (100_000,)}


def free_game():
    """A game of 1,000 classes with cell logits, whose runner hands out stored rows in a GPU's batches."""
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Conv2d(3, 8, 32, 32), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 1000)
    )
    network[-1].weight.data *= 50
    explainer = Explainer(
        network, preprocess={"input_size": 224}, output="logits", budget=16, backend="torch"
    )
    game = explainer.game(explainer.explain(skimage.data.chelsea())).log_odds
    size, rng = BATCH_AT_224["cuda"], np.random.default_rng(0)
    rows = game.backend.float32(rng.random((size, game.n)) < rng.random((size, 1)))
    free = Batched("free", lambda coalitions: rows[: len(coalitions)].copy(), size)
    game.backend = replace(game.backend, float32=free)
    return game, replace(game.hints, chunk=STEPS_AT_ONCE * size)


def rate(estimator, budget):
    """Up to the last evaluation: drawing the coalitions, reading the outputs and keeping them."""
    (game, hints), marks = free_game(), []
    start = time.perf_counter()
    found = estimate(
        game,
        estimator=estimator,
        budget=budget,
        hints=hints,
        progress=lambda *_: marks.append(time.perf_counter()),
    )
    after = time.perf_counter() - marks[-1]
    return {"regions": game.n, "rate": found.evaluations / (marks[-1] - start), "seconds_after": after}


def run(journal, data):
    for estimator, budgets in BUDGETS.items():
        for budget in budgets:
            journal.once(partial(rate, estimator, budget), section="host", estimator=estimator, budget=budget)
