"""The pictures and models that the benchmark explains."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import skimage.data

from benchmarks.borrowed import LITE, lite_weights
from isv_xai import Explainer, IsvError

VIT = "google/vit-base-patch16-224"


@dataclass(frozen=True)
class Subject:
    picture: str  # a function of skimage.data, or a path within the outside data
    model: str = "resnet18"
    segments: int = 250
    budget: int = 4000  # at which estimators are compared
    pool: int = 12_000  # evaluations behind the reference's values
    four_point_draws: int = 50  # behind its synergies
    followed: bool = False  # its call gets updates

    @property
    def public(self) -> bool:
        return hasattr(skimage.data, self.picture)


SUBJECTS = {
    # Tuned on. An ImageNet photograph, which needs the outside data.
    "brown_bear": Subject("reference/brown_bear.npz", followed=True),
    # The rule for int8 was tuned on these two.
    "coffee_lite0": Subject("coffee", LITE, pool=10_000, four_point_draws=0),
    "chelsea_vit": Subject("chelsea", VIT, 100, 800, pool=1200, four_point_draws=0),
    # Never tuned on.
    "chelsea": Subject("chelsea"),
    "coffee": Subject("coffee"),
    "rocket": Subject("rocket", budget=1000, pool=4000, four_point_draws=0),  # its class vanishes at once
    "chelsea_lite0": Subject("chelsea", LITE, pool=10_000, four_point_draws=0),
    "chelsea_resnet50": Subject("chelsea", "resnet50", budget=2000, pool=3500, four_point_draws=0),
}
BESIDE_PEERS = ("chelsea", "coffee")
TIMED = (*BESIDE_PEERS, "chelsea_lite0", "chelsea_resnet50", "chelsea_vit")


def available(data: Path | None) -> list[str]:
    return [name for name in SUBJECTS if SUBJECTS[name].public or data is not None]


def model_options(model: str) -> dict:
    return {"weights": lite_weights()} if model == LITE else {}


@lru_cache(1)
def explainer_for(model: str) -> Explainer:
    """For games and sketches, with the least budget."""
    return Explainer(model, **model_options(model), budget=16)


def outside(data: Path | None, name: str) -> Path:
    if data is None or not (data / name).exists():
        raise IsvError(f"{name} is outside data. Name its folder with --data or ISV_XAI_DATA.")
    return data / name


def baseline_of(subject: Subject, data: Path | None):
    """Public pictures use the default baseline, so that they need nothing else."""
    return None if subject.public else outside(data, "reference/baseline.png")


def picture_of(subject: Subject, data: Path | None):
    if not subject.public:
        return outside(data, subject.picture)
    picture = getattr(skimage.data, subject.picture)()
    return picture[0] if isinstance(picture, tuple) else picture


def question_of(subject: Subject, reference, data: Path | None) -> dict:
    """The arguments that explain the very game that a reference describes."""
    return {
        "target": int(reference["target"]),
        "segments": np.asarray(reference["segments"]),
        "baseline": baseline_of(subject, data),
    }


def game_of(subject: Subject, reference, data: Path | None):
    """That game itself: float32 probabilities."""
    explainer = explainer_for(subject.model)
    return explainer.game(explainer.explain(reference["image"], **question_of(subject, reference, data)))
