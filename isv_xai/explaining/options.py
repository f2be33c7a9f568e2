"""The explainer's plain options, checked before a model is loaded for nothing."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from isv_xai.common.arguments import check_choice, check_count, check_tolerance
from isv_xai.errors import IsvError
from isv_xai.estimators.dispatch import ESTIMATORS
from isv_xai.images.preprocessing import FITS
from isv_xai.images.recipes import check_recipe
from isv_xai.targets.outputs import OUTPUTS

BACKENDS = ("auto", "openvino", "torch")


@dataclass(frozen=True)
class Sampling:
    """How evaluations are spent."""

    estimator: str
    budget: int
    tolerance: float | None
    orders: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_count("budget", self.budget, least=2)
        check_count("seed", self.seed, least=0)
        check_tolerance(self.tolerance)
        if self.orders is not None:
            check_count("orders", self.orders, least=1)
            if self.estimator != "permutation":
                raise IsvError("orders= is for estimator='permutation'. Choose that, or leave orders out.")


def check_model_options(
    *,
    weights: Any,
    preprocess: Any,
    output: str,
    head: Any,
    fit: str,
    backend: str,
    threads: int | None,
    progress: Any,
) -> None:
    check_choice("output", output, OUTPUTS)
    if isinstance(head, bool) or not isinstance(head, int | str | None):
        raise IsvError(f"head={head!r} names no output. Pass a position in the model's tuple, or a key.")
    check_choice("fit", fit, FITS)
    check_choice("backend", backend, BACKENDS)
    if threads is not None:
        check_count("threads", threads, least=1)
    if progress and not callable(progress):
        raise IsvError(f"progress={progress!r} cannot be called. Pass a function of (done, total).")
    if isinstance(weights, str | os.PathLike):
        if not os.path.isfile(weights):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
            raise IsvError(f"The weights file {weights} does not exist. Check the path.")
    elif weights is not None and not hasattr(weights, "transforms"):
        raise IsvError(f"weights= is a {type(weights).__name__}. Pass a file, or torchvision weights.")
    if isinstance(preprocess, Mapping):
        check_recipe(preprocess)
    elif preprocess is not None and not callable(preprocess):
        raise IsvError(f"preprocess= is a {type(preprocess).__name__}. Pass a transform, or a dict.")
