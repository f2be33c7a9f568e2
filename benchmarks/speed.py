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
from isv_xai.vision.game import ImageGame

BATCHES = (1, 2, 4, 8, 16, 32)
IMAGES = 64  # timed at each batch size
MANY_REGIONS = 2500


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


def eager_rate(name):
    """A plain loop that masks and classifies, at its best batch size."""
    model, image, baseline = network(name), torch.randn(3, 224, 224), torch.zeros(3, 224, 224)

    def rate(batch):
        shown = torch.rand(batch, 1, 224, 224) < 0.7
        with torch.inference_mode():
            model(torch.where(shown, image, baseline))
            start = time.perf_counter()
            for _ in range(IMAGES // batch):
                model(torch.where(shown, image, baseline)).softmax(dim=1)
        return IMAGES / (time.perf_counter() - start)

    rates = {batch: rate(batch) for batch in BATCHES}
    best = max(rates, key=rates.get)
    return {"eager_rate": rates[best], "eager_batch": best}


@contextmanager
def model_time():
    """Yields a list that gets (images, seconds) for each call of the model."""
    calls, run = [], ImageGame._run

    def timed(game, runner, coalitions):
        start = time.perf_counter()
        outputs = run(game, runner, coalitions)
        calls.append((len(coalitions), time.perf_counter() - start))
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
    images, in_model = np.sum(calls, axis=0)
    return {
        "regions": len(result.values),
        "picks": picks,
        "backend": result.backend,
        "seconds": seconds,
        "rate": images / in_model,
        "outside_model": 1 - in_model / seconds,
        "peak_mb": peak_megabytes(),
    }


def run(journal, data):
    def beside_eager(name):
        return in_own_process(eager_rate, name) | in_own_process(whole_call, name)

    for name in ("resnet18", "efficientnet_b0"):
        journal.once(partial(beside_eager, name), section="speed", model=name)
    journal.once(partial(in_own_process, whole_call, "resnet18", MANY_REGIONS), section="regions")
