"""From values and synergies to k whole picks, by either rule."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from isv_xai.common.arguments import check_choice
from isv_xai.errors import IsvError
from isv_xai.games import paper_rule
from isv_xai.games.blackbox import Floats, Integers

SELECTORS = DIVISOR, PAPER = "divisor", "paper"


@dataclass(frozen=True)
class Selection:
    picks: tuple[int, ...]  # in the order picked
    guarded: tuple[int, ...]  # the paper's picks whose row sum was not safely positive
    meaningful: bool  # False when all values are equal, so that any picks would do


def check_selection(k: int, alpha: float, n: int | None = None, *, selector: str = DIVISOR) -> None:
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


def select(values: Floats, matrix: Floats, k: int, alpha: float) -> Selection:
    """Pick k distinct players; each pick is paid for by the players it works with."""
    check_selection(k, alpha, len(values))
    meaningful = bool(np.ptp(values) > paper_rule.ROUNDING + 1e-9 * np.abs(values).max())
    credit = paper_rule.to_seats(values, k) if meaningful else np.full(len(values), k / len(values))
    picks, guarded = paper_rule.award(credit, matrix, k, alpha, distinct=True)
    return Selection(picks, guarded, meaningful)


def select_each(values: Floats, matrix: Floats, k: int, alpha: float) -> Integers:
    return paper_rule.award_each(paper_rule.to_seats(values, k), matrix, k, alpha, distinct=True)[0]
