"""Evaluations per second against plain torch, and the time and memory of whole calls."""

import time
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import skimage.data
import timm
import torch

from benchmarks.processes import in_own_process, peak_megabytes
from isv_xai import Explainer
from isv_xai.inference.game import ImageGame

BATCHES = (1, 2, 4, 8, 16, 32)
IMAGES = 64  # timed at each batch size
TURNS = 5
CALLS = 3
SIDE_OF_MANY = 50  # a grid of 2,500 regions, since SLIC rounds that count down to about 2,000


def network(name):
    """resnet18 as published; B0 with random weights, which cost the same to run."""
    if name == "resnet18":
        return timm.create_model(name, pretrained=True).eval()
    torch.manual_seed(0)
    model = timm.create_model(name)
    # Untrained batch normalisation would let the activations vanish.
    for layer in model.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    photograph = torch.tensor(skimage.data.chelsea()[:224, :224] / 64 - 2).float().permute(2, 0, 1)
    shown = (torch.rand(8, 1, 16, 16) < torch.linspace(0.1, 1, 8)[:, None, None, None]).float()
    with torch.no_grad():
        model(photograph * torch.nn.functional.interpolate(shown, 224))
    return model.eval()


def timed_rate(run, count):
    start = time.perf_counter()
    run(count)
    return count / (time.perf_counter() - start)


def best_eager_loop(model):
    """A plain loop that masks and classifies a count of images, and its best batch size."""
    image, baseline = torch.randn(3, 224, 224), torch.zeros(3, 224, 224)
    shown = torch.rand(max(BATCHES), 1, 224, 224) < 0.7

    def loop(batch, count):
        with torch.inference_mode():
            for _ in range(count // batch):
                model(torch.where(shown[:batch], image, baseline)).softmax(dim=1)

    def rate(batch):
        loop(batch, batch)
        return timed_rate(partial(loop, batch), IMAGES)

    best = max(BATCHES, key=rate)
    return partial(loop, best), best


def rates(name):
    """The plain loop and the path that a call takes, in turns, since a machine's speed drifts."""
    model = network(name)
    eager, batch = best_eager_loop(model)
    explainer = Explainer(model, budget=16)
    sketch = explainer.explain(skimage.data.chelsea())
    game = explainer.game(sketch).log_odds
    game.tune(4000)
    coalitions = np.random.default_rng(0).random((3 * IMAGES, game.n)) < 0.7
    ask = game.hints.rough or game.hints.split or game
    turns = [
        (timed_rate(eager, IMAGES), timed_rate(lambda count: ask(coalitions[:count]), len(coalitions)))
        for _ in range(TURNS)
    ]
    plain, tuned = np.array(turns).T
    return {
        "eager_batch": batch,
        "eager_rate": np.median(plain),
        "rate": np.median(tuned),
        "ratio": np.median(tuned / plain),
        "ratios": (tuned / plain).round(2).tolist(),
    }


def eager_rate(name):
    eager, _ = best_eager_loop(network(name))
    return {"eager_rate": timed_rate(eager, 2 * IMAGES)}


@contextmanager
def model_time():
    """Yields a list that gets the seconds of each call of the model."""
    calls, run = [], ImageGame._run

    def timed(game, runner, coalitions):
        start = time.perf_counter()
        outputs = run(game, runner, coalitions)
        calls.append(time.perf_counter() - start)
        return outputs

    with patch.object(ImageGame, "_run", timed):
        yield calls


def whole_call(name, segments=250):
    """One call at the default budget. Importing and reading the weights come before the clock starts."""
    model = network(name)
    with model_time() as calls:
        start = time.perf_counter()
        result = Explainer(model, segments=segments).explain(skimage.data.chelsea())
        picks = result.regions
        seconds = time.perf_counter() - start
    return {
        "regions": len(result.values),
        "picks": picks,
        "backend": result.backend,
        "seconds": seconds,
        "outside_model": 1 - sum(calls) / seconds,
        "peak_mb": peak_megabytes(),
    }


def median_call(*arguments):
    """Of a few first calls, each in a fresh process, the one with the median share outside the model."""
    calls = [in_own_process(whole_call, *arguments) for _ in range(CALLS)]
    calls.sort(key=lambda call: call["outside_model"])
    return calls[CALLS // 2] | {"outside_each": [round(call["outside_model"], 3) for call in calls]}


def run(journal, data):
    def beside_eager(name):
        return in_own_process(rates, name) | median_call(name)

    for name in ("resnet18", "efficientnet_b0"):
        journal.once(partial(beside_eager, name), section="speed", model=name)
    cells = np.arange(224) * SIDE_OF_MANY // 224
    many = np.add.outer(cells * SIDE_OF_MANY, cells)
    journal.once(partial(median_call, "resnet18", many), section="regions")
