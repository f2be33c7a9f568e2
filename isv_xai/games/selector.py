"""Algorithm 2: turn values and synergies into k whole picks."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats, Integers

# A row's synergy is safely positive when its sum is at least this share of its absolute sum.
# The paper's shares then add up, in absolute value, to at most 1 / SAFE_ROW_SHARE.
SAFE_ROW_SHARE = 0.5
# A slower fade lets negative synergies lift regions of no value into the picks.
FADE = 8
ROUNDING = 1e-12


@dataclass(frozen=True)
class Selection:
    picks: tuple[int, ...]  # in the order picked
    guarded: tuple[int, ...]  # the picks whose row sum was not safely positive
    meaningful: bool  # False when all values are equal, so that any picks would do


def check_selection(k: int, alpha: float, n: int | None = None) -> None:
    """Refuse a k or α that no selection among n regions can meet."""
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
    meaningful = bool(np.ptp(values) > ROUNDING + 1e-9 * np.abs(values).max())
    credit = to_seats(values, k) if meaningful else np.full(len(values), k / len(values))
    picks, guarded = award(credit, matrix, k, alpha, distinct=True)
    return Selection(picks, guarded, meaningful)


def select_each(values: Floats, matrix: Floats, k: int, alpha: float) -> Integers:
    """The picks of `select`, shape (D, k), for D rows of values at once. No row may be constant."""
    return _award_each(to_seats(values, k), matrix, k, alpha, distinct=True)[0]


def to_seats(values: Floats, k: int) -> Floats:
    """Shift the values so that none is negative, and scale them to sum to k."""
    shifted = values - values.min(axis=-1, keepdims=True, initial=0.0)
    seats: Floats = shifted * (k / shifted.sum(axis=-1, keepdims=True))
    return seats


def award(
    credit: Floats, matrix: Floats, count: int, alpha: float, *, distinct: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Hand out `count` units. Returns the winners in order, and those charged by the guarded rule."""
    winners, guarded = _award_each(credit[None], matrix, count, alpha, distinct=distinct)
    return tuple(winners[0].tolist()), tuple(winners[guarded].tolist())


def _award_each(
    credit: Floats, matrix: Floats, count: int, alpha: float, *, distinct: bool
) -> tuple[Integers, NDArray[np.bool_]]:
    """The selector itself, on each row of credits: the winners, and whether each was guarded."""
    credit = credit.astype(np.float64)
    rows, n = np.arange(len(credit)), credit.shape[1]
    winners, short = np.empty((len(rows), count), np.intp), np.empty((len(rows), count), bool)
    shares, known, safe = np.empty((n, n)), np.zeros(n, bool), np.ones(n, bool)  # filled for winners only
    for turn in range(count):
        winner = winners[:, turn] = credit.argmax(axis=1)
        for new in set(winner[~known[winner]].tolist()):
            by_synergy, safe[new] = synergy_shares(matrix[new], new) if n > 1 else (np.zeros(1), True)
            shares[new], known[new] = alpha * by_synergy + (1 - alpha) / max(n - 1, 1), True
        left = credit[rows, winner] - 1
        short[:, turn] = left < 0
        credit += np.minimum(left, 0)[:, None] * shares[winner]
        credit[rows, winner] = -np.inf if distinct else np.maximum(left, 0)
    return winners, short & ~safe[winners] & (alpha > 0)


def synergy_shares(row: Floats, winner: int) -> tuple[Floats, bool]:
    """The others' shares of a shortfall, which sum to 1, and whether they are the paper's.

    Dividing by a small row sum would let the negative synergies hand out credit without bound. Below
    the safe level the shares therefore fade, without a jump, into those of the positive synergies alone.
    """
    others = np.arange(len(row)) != winner
    synergy = np.where(others, row, 0.0)
    size, total, positive = np.abs(synergy).sum(), synergy.sum(), np.maximum(synergy, 0)
    if positive.sum() <= ROUNDING * (size + abs(row[winner])):
        return others / others.sum(), False
    if total >= SAFE_ROW_SHARE * size:
        return synergy / total, True
    safety = max(total, 0) / (SAFE_ROW_SHARE * size)
    published = safety ** (FADE - 1) * synergy / (SAFE_ROW_SHARE * size)  # safety**FADE · synergy / total
    return published + (1 - safety**FADE) * positive / positive.sum(), False
