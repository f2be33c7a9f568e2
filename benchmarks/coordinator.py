"""The peak memory of a study's coordinator, for few images and for many, with a tiny model."""

import shutil
from functools import partial

import numpy as np
from PIL import Image

from benchmarks.processes import in_own_process, peak_megabytes
from benchmarks.timing import timed
from isv_xai.evaluation import evaluate

COUNTS = (100, 10_000)
SIDE = 16


def colours(batch):
    return 25 * batch.mean(axis=(2, 3))


def measure(count, folder):
    (folder / "images").mkdir(parents=True, exist_ok=True)
    for number in range(count):
        pixels = np.random.default_rng(number).integers(0, 256, (SIDE, SIDE, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(folder / "images" / f"{number}.png")
    _, seconds = timed(
        evaluate,
        folder / "images",
        colours,
        out=folder / "out",
        preprocess={"input_size": SIDE},
        output="logits",
        segments=np.add.outer(np.arange(SIDE) // 8 * 2, np.arange(SIDE) // 8),
        k=3,
        alpha=0.5,
        draws=2,
        notify=lambda news: None,
    )
    measured = {"seconds": seconds, "peak_mb": peak_megabytes()}
    shutil.rmtree(folder)
    return measured


def run(journal, data):
    for count in COUNTS:
        folder = journal.folder / f"coordinator-{count}"
        journal.once(partial(in_own_process, measure, count, folder), section="coordinator", images=count)
