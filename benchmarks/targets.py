"""Whether the 90% intervals hold for a detector and an embedding, against games that are enumerated."""

from functools import partial

import numpy as np
from scipy.special import logit
from skimage import data as pictures

from benchmarks.reference import Z_90
from isv_xai import Explainer
from isv_xai.common.files import atomic_write
from isv_xai.estimators import Hints, estimate
from isv_xai.images.regions import layout_of
from isv_xai.targets import Detection, Similarity

IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225), "crop_mode": "squash"}
# The model, its input's height and width, the picture, the target, and the rows and columns of regions.
CASES = {
    "detr": ("facebook/detr-resnet-50", (160, 224), pictures.coffee, lambda _: Detection("cup"), (3, 3)),
    "dinov2": (
        "facebook/dinov2-small",
        (112, 112),
        pictures.astronaut,
        lambda picture: Similarity(picture[20:260, 110:350]),
        (2, 5),
    ),
}
# Both targets have no link. The logit is the other one that a match could have.
LINKS = (("detr", "identity"), ("detr", "logit"), ("dinov2", "identity"))
BUDGETS = (64, 128, 256)
SEEDS = 20


class Table:
    """A game that looks its values up."""

    def __init__(self, values):
        self.n, self._values = len(values).bit_length() - 1, values

    def __call__(self, coalitions):
        return self._values[coalitions @ 2 ** np.arange(self.n)]


def enumerated(name, folder):
    """Every coalition's number, and the regions."""
    path = folder / f"{name}.table.npz"
    if not path.exists():
        model, shape, picture, target, (rows, columns) = CASES[name]
        y, x = np.indices(shape)
        segments = y * rows // shape[0] * columns + x * columns // shape[1]
        explainer = Explainer(
            model, preprocess={"input_size": shape, **IMAGENET}, segments=segments, budget=16
        )
        sketch, n = explainer.explain(picture(), 1, target=target(picture())), rows * columns
        values = explainer.game(sketch)(np.arange(2**n)[:, None] >> np.arange(n) & 1)
        with atomic_write(path) as file:
            np.savez(file, values=values, segments=segments)
    with np.load(path) as file:
        return file["values"], file["segments"]


def coverage(name, folder, budget, link):
    values, segments = enumerated(name, folder)
    hints = Hints(log_odds=link == "logit", layout=layout_of(segments))
    truth = estimate(Table(values), estimator="exact").values
    game = Table(logit(values.clip(1e-7, 1 - 1e-7)) if hints.log_odds else values)
    runs = [estimate(game, estimator="surrogate", budget=budget, seed=s, hints=hints) for s in range(SEEDS)]
    misses, stated = np.array([r.values - truth for r in runs]), np.array([r.values_error for r in runs])
    return {
        "regions": game.n,
        "value_error": float(np.linalg.norm(misses, axis=1).mean() / np.linalg.norm(truth)),
        "stated_error": float(np.linalg.norm(stated, axis=1).mean() / np.linalg.norm(truth)),
        "coverage": float((np.abs(misses) <= Z_90 * stated).mean()),
    }


def run(journal, _):
    for name, link in LINKS:
        for budget in BUDGETS:
            measure = partial(coverage, name, journal.folder, budget, link)
            journal.once(measure, section="targets", subject=name, link=link, budget=budget)
