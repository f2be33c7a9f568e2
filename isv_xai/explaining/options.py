"""The explainer's plain options, checked before a model is loaded for nothing."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from isv_xai.common.arguments import check_choice, check_count, check_seconds, check_tolerance
from isv_xai.errors import IsvError
from isv_xai.estimators.dispatch import ESTIMATORS
from isv_xai.images.preprocessing import FITS
from isv_xai.images.recipes import check_recipe
from isv_xai.targets.outputs import OUTPUTS

BACKENDS = ("auto", "openvino", "torch")
FIRM = "firm"
DEFAULT_BUDGET = 4000
BUDGET_IN_TIME = 100_000  # the default under a time limit; more would only fill the memory


def budget_for(budget: int | None, time_limit: float | None) -> int:
    return budget if budget is not None else DEFAULT_BUDGET if time_limit is None else BUDGET_IN_TIME


@dataclass(frozen=True)
class Sampling:
    """How evaluations are spent."""

    estimator: str
    budget: int
    tolerance: float | None
    orders: int | None
    seed: int
    until: str | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_count("budget", self.budget, least=2)
        check_count("seed", self.seed, least=0)
        check_tolerance(self.tolerance)
        if self.until is not None:
            check_choice("until", self.until, (FIRM,))
        if self.time_limit is not None:
            check_seconds("time_limit", self.time_limit)
            if self.estimator == "exact":
                raise IsvError("The exact estimator cannot stop early. Leave out time_limit, or estimator.")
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
    on_update: Any,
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
    if on_update and not callable(on_update):
        raise IsvError(f"on_update={on_update!r} cannot be called. Pass a function of an Explanation.")
    if isinstance(weights, str | os.PathLike):
        if not os.path.isfile(weights):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
            raise IsvError(f"The weights file {weights} does not exist. Check the path.")
    elif weights is not None and not hasattr(weights, "transforms"):
        raise IsvError(f"weights= is a {type(weights).__name__}. Pass a file, or torchvision weights.")
    if isinstance(preprocess, Mapping):
        check_recipe(preprocess)
    elif preprocess is not None and not callable(preprocess):
        raise IsvError(f"preprocess= is a {type(preprocess).__name__}. Pass a transform, or a dict.")
