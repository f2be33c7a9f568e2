"""What every estimator returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Coalitions, Floats

Progress = Callable[[int, int], None]  # evaluations done, evaluations planned
Samples = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Estimate:
    """Shapley values and matrix of one game. Rows sum to the values, and those to `full - empty`."""

    values: Floats
    values_error: Floats  # standard errors
    matrix: Floats
    empty: float
    full: float
    evaluations: int
    estimator: str
    samples: Samples = field(default_factory=dict, repr=False)  # what `resume=` needs to carry on
    matrix_error: Floats | None = None  # standard errors of the matrix's entries
    # The fitted game, if there is one: how its score changes when each player is flipped, shape (B, n).
    changes: Callable[[Coalitions], Floats] | None = field(default=None, repr=False)


def relative_error(values: Floats, errors: Floats) -> float:
    """The estimated size of the values' error, over the size of the values."""
    error = float(np.linalg.norm(errors))
    return error / max(float(np.linalg.norm(values)), 1e-150) if error else 0.0
