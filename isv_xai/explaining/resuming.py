"""What an explanation keeps so that its game can be played again, and the check that it is the same game."""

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
from isv_xai.targets.outputs import OUTPUTS

SAMPLES = "samples/"
SAME_MODEL = 0.01  # in log-odds; float32 on another device differs by far less


@dataclass(frozen=True)
class Kept:
    inputs: Inputs
    baseline: Inputs
    ends: Floats  # the target's log-odds, since every confident model's probability is about 1
    samples: Samples

    def as_state(self) -> dict[str, NDArray[Any]]:
        samples = {SAMPLES + name: array for name, array in self.samples.items()}
        return {"inputs": self.inputs, "baseline": self.baseline, "ends": self.ends, **samples}


@dataclass(frozen=True)
class Probabilities:
    """A game of one target's log-odds, as a game of its probability. A plain score stays as it is."""

    log_odds: BlackBox
    plain: bool = False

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
    samples = {name.removeprefix(SAMPLES): array for name, array in state.items() if name.startswith(SAMPLES)}
    return Kept(np.array(state["inputs"]), np.array(state["baseline"]), state["ends"], samples)


def same_ends(result: Explanation, ends: Floats) -> bool:
    saved = result.state["ends"]
    unit = 1 if result.is_probability else np.abs(saved).max() / 10
    return np.allclose(ends, saved, rtol=1e-3, atol=SAME_MODEL * unit)


def check_same_model(result: Explanation, ends: Floats | None) -> None:
    """`ends` are this model's log-odds for the result's baseline and image; None if it has no such class."""
    if ends is not None and same_ends(result, ends):
        return
    found = "other classes"
    if ends is not None:
        empty, full = map(result.worded, expit(ends) if result.is_probability else ends)
        found = (
            f"{full} on the image and {empty} on the baseline, not "
            f"{result.worded(result.score)} and {result.worded(result.baseline_score)}"
        )
    raise IsvError(
        f"This explanation was made with another model: this one gives {found}. "
        f"Use the same model and weights ({result.settings.get('model')!r})."
    )
