"""What an explanation keeps so that its game can be played again, and the check that it is the same game."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from isv_xai.errors import IsvError
from isv_xai.estimators.result import Samples
from isv_xai.games.blackbox import BlackBox, Coalitions, Floats
from isv_xai.images.colours import Inputs
from isv_xai.result.explanation import Explanation
from isv_xai.targets.function import Function
from isv_xai.targets.outputs import OUTPUTS
from isv_xai.targets.parsing import from_arrays
from isv_xai.targets.probability import Class
from isv_xai.targets.protocol import Target

SAMPLES, TARGET = "samples/", "target/"
SAME_MODEL = 0.01  # in log-odds; float32 on another device differs by far less


class AnotherModel(IsvError):
    """The model does not give a result's scores."""


@dataclass(frozen=True)
class Kept:
    inputs: Inputs
    baseline: Inputs
    ends: Floats  # before the link, since every confident model's probability is about 1
    samples: Samples
    target: Mapping[str, NDArray[Any]]  # its fields, once settled

    def as_state(self) -> dict[str, NDArray[Any]]:
        samples = {SAMPLES + name: array for name, array in self.samples.items()}
        target = {TARGET + name: array for name, array in self.target.items()}
        return {"inputs": self.inputs, "baseline": self.baseline, "ends": self.ends, **samples, **target}


@dataclass(frozen=True)
class Scores:
    """A game as the estimators get it, turned into the game of the number explained."""

    log_odds: BlackBox
    plain: bool = False  # it has no link, and returns the number itself

    @property
    def n(self) -> int:
        return self.log_odds.n

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        coalitions = np.asarray(coalitions, dtype=bool)
        if coalitions.ndim != 2 or coalitions.shape[1] != self.n:
            raise IsvError(f"The coalitions have shape {coalitions.shape}. Pass booleans of (B, {self.n}).")
        read = self.log_odds(coalitions).ravel()
        return read if self.plain else np.asarray(expit(read))


def kept_by(result: Explanation) -> Kept:
    if not isinstance(result, Explanation):
        raise IsvError(
            f"A {type(result).__name__} is not an explanation. Pass one, or Explanation.load(path)."
        )
    state = result.state
    complete = {"inputs", "baseline", "ends"} <= state.keys() and result.settings.get("output") in OUTPUTS
    if not complete or not (
        state["inputs"].shape == state["baseline"].shape
        and state["inputs"].shape[1:] == result.segments.shape
        and state["ends"].shape == (2,)
    ):
        raise IsvError("This explanation does not hold the game it came from. Explain the image again.")
    samples, target = (
        {name.removeprefix(prefix): array for name, array in state.items() if name.startswith(prefix)}
        for prefix in (SAMPLES, TARGET)
    )
    return Kept(np.array(state["inputs"]), np.array(state["baseline"]), state["ends"], samples, target)


def in_log_odds(result: Explanation) -> bool:
    """Whether the game behind the result returns log-odds."""
    return bool(result.settings["link"] == "logit") if "link" in result.settings else result.is_probability


def target_of(result: Explanation, kept: Kept, function: Any, known: Mapping[str, Function]) -> Target:
    """The result's target. No result holds a function: that is given, or else `known` by its name."""
    kind = str(result.settings.get("target", "class"))
    if kind != "function":
        if function is not None:
            raise IsvError(
                "This explanation holds its own target. Leave out target=, which is for functions."
            )
        return Class(result.target) if kind == "class" else from_arrays(kind, kept.target)
    if callable(function):
        return Function(function)
    if function is not None or result.label not in known:
        raise IsvError(
            "This explanation is of a function, which no file holds. Pass it again in Python: "
            "explainer.refine(result, target=function)."
        )
    return known[result.label]


def same_ends(result: Explanation, ends: Floats) -> bool:
    saved = result.state["ends"]
    unit = 1 if in_log_odds(result) else np.abs(saved).max() / 10
    return np.allclose(ends, saved, rtol=1e-3, atol=SAME_MODEL * unit)


def check_same_model(result: Explanation, ends: Floats | None) -> None:
    """`ends` are this model's numbers for the result's baseline and image; None if it has no such class."""
    if ends is not None and same_ends(result, ends):
        return
    found = "other classes or outputs"
    if ends is not None:
        empty, full = map(result.worded, expit(ends) if in_log_odds(result) else ends)
        found = (
            f"{full} on the image and {empty} on the baseline, not "
            f"{result.worded(result.score)} and {result.worded(result.baseline_score)}"
        )
    function = ", and its function as target=" * (result.settings.get("target") == "function")
    raise AnotherModel(
        f"This explanation was made with another model: this one gives {found}. "
        f"Use the same model and weights ({result.settings.get('model')!r}){function}."
    )
