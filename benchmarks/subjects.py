"""The pictures and models that the benchmark explains."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import skimage.data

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

    @property
    def public(self) -> bool:
        return hasattr(skimage.data, self.picture)


SUBJECTS = {
    # Tuned on. ImageNet photographs, which need the outside data.
    "brown_bear": Subject("reference/brown_bear.npz"),
    "tiger": Subject("images/study/n02129604/tiger.jpg"),
    # Never tuned on.
    "chelsea": Subject("chelsea"),
    "coffee": Subject("coffee"),
    "rocket": Subject("rocket", budget=1000, pool=4000, four_point_draws=0),  # its class vanishes at once
    "motorcycle_resnet50": Subject("stereo_motorcycle", "resnet50", 36, 700, 2000, 0),
    "rocket_resnet50": Subject("rocket", "resnet50", 36, 700, 2000, 0),
    "chelsea_vit": Subject("chelsea", VIT, 30, 300, 1000, 0),
}
HEADLINE = ("brown_bear", "tiger", "chelsea", "coffee")  # resnet18 at the default budget


def available(data: Path | None, names=SUBJECTS) -> list[str]:
    return [name for name in names if SUBJECTS[name].public or data is not None]


def main_subject(data: Path | None) -> str:
    """The one for the long runs: the bear has the most accurate reference."""
    return "chelsea" if data is None else "brown_bear"


@cache
def explainer_for(model: str, **options) -> Explainer:
    return Explainer(model, **options)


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


def explain_reference(subject: Subject, reference, data: Path | None, **options):
    """Explain the very game that a reference describes."""
    return explainer_for(subject.model, **options).explain(
        reference["image"],
        k=1,
        target=int(reference["target"]),
        segments=np.asarray(reference["segments"]),
        baseline=baseline_of(subject, data),
    )


def game_of(subject: Subject, reference, data: Path | None):
    """That game itself: float32 probabilities."""
    sketch = explain_reference(subject, reference, data, budget=16)
    return explainer_for(subject.model, budget=16).game(sketch)
