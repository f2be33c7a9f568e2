"""Whether the 90% intervals hold with scale="log_odds", on a two-class model."""

from functools import partial

import numpy as np
import skimage.data
import timm

from benchmarks.reference import score
from isv_xai import Explainer

CLASSES = [285, 967]  # Egyptian cat and espresso: the head keeps only their rows
IMAGES = ("chelsea", "coffee", "rocket", "astronaut")
SIDE, SEEDS = 128, 3
GRID = np.add.outer(np.arange(SIDE) * 2 // SIDE * 5, np.arange(SIDE) * 5 // SIDE)
# The regions, the reference's budget, and the budgets tried. Ten regions are enumerated.
CASES = {"10": (GRID, 1024, (130, 400)), "60": (60, 5000, (200, 800))}


def two_class_model():
    model = timm.create_model("resnet18", pretrained=True).eval()
    head = model.fc
    head.weight.data, head.bias.data, head.out_features = head.weight[CLASSES], head.bias[CLASSES], 2
    model.num_classes = 2
    return model


def coverage(segments, reference_budget, budgets):
    options = {"preprocess": {"input_size": SIDE}, "segments": segments, "scale": "log_odds"}
    explainer = partial(Explainer, two_class_model(), output="logits", **options)
    images = [getattr(skimage.data, name)() for name in IMAGES]
    references = explainer(budget=reference_budget, seed=SEEDS, precision="float32").explain(images)
    found = {}
    for budget in budgets:
        runs = [explainer(budget=budget, seed=seed).explain(images) for seed in range(SEEDS)]
        scores = [
            score({"values": truth.values, "values_error": truth.values_error}, run.values, run.values_error)
            for results in runs
            for truth, run in zip(references, results, strict=True)
        ]
        for key in ("value_error", "stated_error", "coverage"):
            found[f"{key} at {budget}"] = float(np.mean([each[key] for each in scores]))
        found[f"back ends at {budget}"] = ", ".join(sorted({run.backend for each in runs for run in each}))
    return found


def run(journal, _):
    for regions, case in CASES.items():
        journal.once(partial(coverage, *case), section="scale", regions=regions)
