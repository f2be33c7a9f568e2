"""A small study in this process, and on two local workers."""

import shutil
import time
from functools import partial

import numpy as np
import skimage.data

from benchmarks.borrowed import LITE
from benchmarks.processes import in_own_process
from benchmarks.subjects import model_options
from isv_xai.evaluation import evaluate

IMAGES = ("chelsea", "coffee", "rocket", "astronaut")
BUDGET = 500


def measure(workers, folder):
    shutil.rmtree(folder, ignore_errors=True)
    images = [getattr(skimage.data, name)() for name in IMAGES]
    start, marks = time.perf_counter(), []
    evaluate(
        images + [np.fliplr(image).copy() for image in images],
        LITE,
        **model_options(LITE),
        out=folder,
        budget=BUDGET,
        draws=2,
        workers=workers,
        notify=lambda news: None,
        progress=lambda *_: marks.append(time.perf_counter()),
    )
    return {
        "images": len(marks) - 1,
        "seconds": time.perf_counter() - start,
        "starting": marks[0] - start,
        "each": (marks[-1] - marks[0]) / (len(marks) - 1),
    }


def run(journal, data):
    for workers in (None, 2):
        study = partial(in_own_process, measure, workers, journal.folder / "workers")
        journal.once(study, section="workers", workers=workers or 0)
