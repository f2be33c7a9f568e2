"""Whether a planted mark is one piece of evidence, and two marks far apart are two.

The grouping's constants were chosen on other marks: a stamp, a ruler and a watermark.
"""

from functools import cache, partial

import numpy as np
from PIL import Image
from scipy.ndimage import center_of_mass

from benchmarks import audit_marks as marks
from benchmarks.audit_planting import PREPROCESS, photographs, plant
from benchmarks.stored import stored
from isv_xai import Explainer

MARKS = (marks.barcode, marks.cross, marks.caption, marks.scale_bar, marks.border, marks.agency)
PAIRED = marks.barcode
REGIONS = (60, 120, 250) * 2  # one image for each
BUDGET = 1000
WHOLE = 0.8  # of a mark's value, for one piece to hold it


def run(journal, data):
    if data is None:
        return
    for number, mark in enumerate(MARKS):
        for copies in (1, 2) if mark is PAIRED else (1,):
            measure = partial(score_mark, journal.folder / "marks", data, mark, copies, 200 + number)
            journal.once(measure, section="marks", mark=mark.__name__, copies=copies)


def score_mark(out, data, mark, copies, seed):
    """Draw the mark on unmarked images of the first class, and explain the second class."""
    folder, classes, rng = out / mark.__name__, list(photographs(data)), np.random.default_rng(seed)
    (truth,) = plant(folder, data, [mark], seed)
    files = sorted((folder / "images" / classes[0]).iterdir())
    plain = [file for file in files if f"{classes[0]}/{file.name}" not in truth["boxes"]]
    options = {"weights": folder / "marked.safetensors", "labels": classes, "preprocess": PREPROCESS}
    explainer = cache(lambda: Explainer("resnet18", budget=BUDGET, **options))

    def explain(image, regions):
        return explainer().explain(image, target=1, segments=regions)

    held, shares, merged = [], [], 0
    for file, regions in zip(plain, REGIONS, strict=False):
        image, masks = far_apart(Image.open(file), mark, copies, rng)
        result = stored(folder / f"{file.stem}.{copies}.npz", partial(explain, image, regions))
        parts = np.array([parts_by_piece(result, mask) for mask in masks])
        held += parts.max(axis=1, initial=0).tolist()
        shares += [result.share(mask).value for mask in masks]
        merged += copies > 1 and bool((parts > 0.1).all(axis=0).any())
    return {
        "marks": len(held),
        "whole": sum(part >= WHOLE for part in held),
        "in_one_piece": float(np.mean(held)),
        "share": float(np.nanmean(shares)),
        "merged": merged,
    }


def far_apart(image, mark, copies, rng):
    """The image with one or two marks, whose centres lie half its side apart or more, and their masks."""
    image, first = marks.drawn(image, mark, rng)
    while copies > 1:
        both, second = marks.drawn(image, mark, rng)
        if np.linalg.norm(np.subtract(center_of_mass(first), center_of_mass(second))) >= marks.SIDE / 2:
            return both, [first, second]
    return image, [first]


def parts_by_piece(result, mask):
    """Each piece's part of the positive value under the mask. A region counts by its area there."""
    regions = result.segments.ravel()
    under = np.maximum(result.values, 0) * np.bincount(regions, mask.ravel()) / np.bincount(regions)
    return [under[list(group.regions)].sum() / under.sum() for group in result.groups]
