"""A made-up data set and a model that is quick enough for whole studies."""

import csv
import os
import time

import numpy as np
import torch
from PIL import Image

from isv_xai.evaluation import evaluate, outputs, statistics

SIDE = 24
COPIES = set()  # kept alive, so that no two share an id
CLASSES = ["red", "green", "blue"]
SETTINGS = {
    "labels": CLASSES,
    "preprocess": {"input_size": SIDE, "mean": 0.0, "std": 1.0},
    "output": "logits",
    "segments": np.add.outer(np.arange(SIDE) // 6 * 4, np.arange(SIDE) // 6),
    "backend": "torch",
    "estimator": "permutation",
    "budget": 300,
    "k": 4,
    "alpha": 0.5,
    "draws": 4,
    "notify": lambda news: None,
}


class Colours(torch.nn.Module):
    """Names the colour that most of the image has."""

    def __init__(self, gain=25.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, batch):
        return self.gain * batch.mean(dim=(2, 3))


class Watched(Colours):
    """Leaves a file for each copy that runs. With STALL set, it hangs once two explanations are saved.

    With BROKEN set, it fails as a lost GPU does.
    """

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def forward(self, batch):
        if self.folder.is_dir():
            COPIES.add(self)
            (self.folder / f"loaded-{os.getpid()}-{torch.get_num_threads()}-{id(self)}").touch()
        if os.environ.get("BROKEN"):
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        if os.environ.get("STALL") and len(list(self.folder.glob("out/explanations/*.npz"))) >= 2:
            (self.folder / "stalled").touch()
            time.sleep(600)
        return super().forward(batch)


def picture(number):
    pixels = np.random.default_rng(number).integers(0, 160, (4, 4, 3), dtype=np.uint8)
    pixels[..., number % 3] += 70
    return Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.NEAREST)


def class_folders(folder, count):
    for number in range(count):
        (folder / CLASSES[number % 3]).mkdir(parents=True, exist_ok=True)
        picture(number).save(folder / CLASSES[number % 3] / f"{number}.png")
    return folder


def skip_pages(monkeypatch):
    """Charts take most of a tiny study's time, and have tests of their own."""
    monkeypatch.setattr(outputs, "draw_charts", lambda *_: ())
    monkeypatch.setattr(outputs, "render_report", lambda *_: "")
    monkeypatch.setattr(statistics, "RESAMPLES", 100)
    monkeypatch.setattr(statistics, "_p", lambda *_, **__: None)


def study(images, out, model=None, **changes):
    return evaluate(images, model or Colours(), out=out, **SETTINGS | changes)


def rows(out):
    with (out / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Game:
    """A function of coalitions that counts what it is asked."""

    def __init__(self, n, worth):
        self.n, self.worth, self.evaluations = n, worth, 0

    def __call__(self, coalitions):
        self.evaluations += len(coalitions)
        return self.worth(coalitions)
