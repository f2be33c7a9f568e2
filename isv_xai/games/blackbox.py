"""The one abstraction: a game that can only be asked for the values of coalitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
Coalitions = NDArray[np.bool_]

CHUNK = 256
USUAL_SCATTER = (1.0, 2.0)  # standard deviations of the log-odds among coalitions of one size


def noise_leeway(n: int, budget: int) -> float:
    """How many times the usual rounding noise is lost in the sampling error of so small a budget."""
    return float(np.clip(np.sqrt(16 * n / budget), 1, 2))


class BlackBox(Protocol):
    """n players, and a function from coalitions, shape (B, n), to B values.

    A game with T outputs, such as T classes of one image, returns shape (B, T).
    """

    @property
    def n(self) -> int: ...

    def __call__(self, coalitions: Coalitions, /) -> Floats: ...


@dataclass(frozen=True)
class Layout:
    """Where the players lie, when they are regions of a picture."""

    centres: Floats  # (n, 2), in pixels
    areas: Floats  # (n,), in pixels
    neighbours: Integers  # (E, 2), each adjacent pair once
    borders: Floats  # (E,), the length of their shared border


@dataclass(frozen=True)
class Hints:
    """What an estimator may know of a game beyond its values."""

    log_odds: bool = False  # the game returns log-odds, and the values wanted are the probability's
    layout: Layout | None = None
    # The same game with K local parts of each output after it, shape (B, T, 1 + K), and where they lie.
    split: Callable[[Coalitions], Floats] | None = None
    part_centres: Floats | None = None  # (K, 2), in pixels
    # `split`, or the game if there is none, but faster and with rounding noise.
    rough: Callable[[Coalitions], Floats] | None = None
    chunk: int = CHUNK  # the most coalitions to ask for at once, and so between two reports of progress
