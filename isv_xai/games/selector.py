"""From values and synergies to k whole picks, by either rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from isv_xai.common.arguments import check_choice
from isv_xai.errors import IsvError
from isv_xai.games import divisor_rule, paper_rule
from isv_xai.games.blackbox import Floats, Integers

SELECTORS = DIVISOR, PAPER = "divisor", "paper"
DEFAULT_SELECTOR = DIVISOR
CLEAR = 2  # standard errors from zero
NEGLIGIBLE = 1e-6  # of the largest value: a float32 model's rounding


@dataclass(frozen=True)
class Attribution:
    """What a selector reads: Shapley values, the Shapley matrix, their errors, and which players touch."""

    values: Floats  # (n,), or one set a row for `select_each`
    matrix: Floats
    errors: Floats | float = 0.0  # the values'
    touching: NDArray[np.bool_] | None = None  # (n, n), if the players lie somewhere
    matrix_error: Floats | None = None


@dataclass(frozen=True)
class Selection:
    """A selector's picks."""

    picks: tuple[int, ...]  # in the order picked
    guarded: tuple[int, ...]  # the paper's picks whose row sum was not safely positive
    meaningful: bool  # False when all values are equal, so that any picks would do


def check_selection(k: int, alpha: float, n: int | None = None, *, selector: str = DEFAULT_SELECTOR) -> None:
    """Refuse a k or α that no selection among n regions can meet."""
    check_choice("selector", selector, SELECTORS)
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise IsvError(f"k={k!r} is not a count of regions. Pass a whole number of at least 1.")
    if not isinstance(alpha, Real) or not 0 <= alpha <= 1:
        raise IsvError(f"alpha={alpha!r} is outside [0, 1]. Pass 0 for top-k, up to 1 for the most spread.")
    if n is not None and k > n:
        raise IsvError(
            f"k={k} needs at least {k} regions, but this image has {n}. Lower k or ask for more segments."
        )


def clearly_positive(values: Floats, errors: Floats | float) -> NDArray[np.bool_]:
    """Whether each value lies more than two standard errors above zero."""
    return np.asarray(values > CLEAR * errors + NEGLIGIBLE * np.abs(values).max(axis=-1, keepdims=True))


def select(attribution: Attribution, k: int, alpha: float, selector: str) -> Selection:
    """Pick k distinct players; each pick counts against the players it works with."""
    values = attribution.values
    check_selection(k, alpha, len(values), selector=selector)
    meaningful = bool(np.ptp(values) > paper_rule.ROUNDING + 1e-9 * np.abs(values).max())
    if selector == DIVISOR:
        return Selection(tuple(_by_divisors(attribution, k, alpha)[0].tolist()), (), meaningful)
    credit = paper_rule.to_seats(values, k) if meaningful else np.full(len(values), k / len(values))
    return Selection(*paper_rule.award(credit, attribution.matrix, k, alpha, distinct=True), meaningful)


def select_each(attribution: Attribution, ks: Sequence[int], alpha: float, selector: str) -> list[Integers]:
    """For each k, the picks from each row of values."""
    if selector == DIVISOR:  # a further pick never changes the earlier ones
        order = _by_divisors(attribution, max(ks), alpha)
        return [order[:, :k] for k in ks]
    seats = (paper_rule.to_seats(attribution.values, k) for k in ks)
    return [
        paper_rule.award_each(credit, attribution.matrix, k, alpha, distinct=True)[0]
        for k, credit in zip(ks, seats, strict=True)
    ]


def _by_divisors(attribution: Attribution, k: int, alpha: float) -> Integers:
    values = np.atleast_2d(attribution.values)
    clear = clearly_positive(values, attribution.errors)
    matrix = divisor_rule.shrink_synergies(attribution.matrix, attribution.matrix_error)
    return divisor_rule.award_each(values, clear, matrix, attribution.touching, k, alpha)
