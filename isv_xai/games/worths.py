"""A number for every coalition, held exactly and indexed by bitmask: player i is bit i."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.errors import IsvError

Exact = int | Fraction
Number = int | Fraction | float
Wholes = NDArray[Any]  # int64 while that cannot overflow, else Python integers

MAX_PLAYERS = 22
MAX_TABLE_BITS = 2**30  # of all numerators together
FLOAT_DIGITS = 53
MIN_PLACES = 40  # binary places that small floats keep beside a huge one


@dataclass(frozen=True, eq=False)
class Worths:
    """Exact numbers over one denominator, usually one for each coalition."""

    numerators: Wholes
    denominator: int = 1
    floating: bool = False  # made from floats, so results are reported as floats
    tolerance: Fraction = Fraction(0)  # differences up to this are rounding errors

    @property
    def n(self) -> int:
        return len(self.numerators).bit_length() - 1

    @property
    def slack(self) -> int:
        """The tolerance in units of the numerators."""
        return math.floor(self.tolerance * self.denominator)

    def __getitem__(self, mask: int) -> Fraction:
        return Fraction(int(self.numerators[mask]), self.denominator)

    def over(self, denominator: int) -> "Worths":
        """These worths over a multiple of their denominator."""
        factor = denominator // self.denominator
        if factor == 1:
            return self
        scaled = widen(self.numerators, factor.bit_length()) * factor
        return replace(self, numerators=scaled, denominator=denominator)

    def as_inexact_as(self, other: "Worths") -> "Worths":
        """These worths, with the tolerance needed to combine them with others that came from floats."""
        tolerance = max(self.tolerance, other.tolerance)
        return replace(self, floating=self.floating or other.floating, tolerance=tolerance)

    def less(self, payoffs: Sequence[Exact]) -> "Worths":
        """Each coalition's worth less its members' payoffs."""
        common = self.over(math.lcm(self.denominator, *(payoff.denominator for payoff in payoffs)))
        paid = additive([int(payoff * common.denominator) for payoff in payoffs])
        return replace(common, numerators=widen(common.numerators, 1) - widen(paid, 1))


def check_enumerable(n: int) -> None:
    if n > MAX_PLAYERS:
        raise IsvError(
            f"This needs the worth of all 2^{n} coalitions, and the limit is {MAX_PLAYERS} players. "
            "Estimate the division with isv_xai.estimators.divide(game) instead."
        )


def as_number(value: object) -> Number | None:
    """A finite number as a plain int, Fraction or float; None for anything else."""
    if type(value) is int or type(value) is Fraction or (type(value) is float and math.isfinite(value)):
        return value  # the usual cases, a million times over: the checks below are slow
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, Decimal):
        return Fraction(value) if value.is_finite() else None
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return as_number(value.item())
    return None


def float_tolerance(largest: float) -> Fraction:
    """How far apart two results may be and still count as equal, given the largest float put in."""
    return Fraction(min(max(1e-9, 1e-14 * largest), 1e-3))


def to_worths(numbers: Sequence[Number], size: int | None = None) -> Worths:
    """Numbers over one denominator. `size` is the length of the table that they will fill."""
    if any(type(number) is float for number in numbers):
        return _from_floats(np.array(numbers, dtype=np.float64))
    denominator = 1
    for other in {number.denominator for number in numbers}:  # type: ignore[union-attr]
        denominator = math.lcm(denominator, other)
        if denominator.bit_length() * (size or len(numbers)) > MAX_TABLE_BITS:
            raise IsvError("These fractions have no common denominator that fits in memory. Pass floats.")
    scaled = [x.numerator * (denominator // x.denominator) for x in numbers]  # type: ignore[union-attr]
    return Worths(wholes(scaled), denominator)


def _from_floats(floats: NDArray[np.float64]) -> Worths:
    largest = float(np.abs(floats).max())
    whole = bool((floats == np.rint(floats)).all())
    exponent = math.frexp(largest)[1]
    places = min(max(FLOAT_DIGITS - exponent, MIN_PLACES), 1024 - exponent)  # short of overflow
    shift = 0 if whole else places
    grid = np.rint(np.ldexp(floats, shift))
    numerators = grid.astype(np.int64) if exponent + shift <= 62 else wholes([int(x) for x in grid])
    return Worths(numerators, 1 << shift, True, Fraction(0) if whole else float_tolerance(largest))


def wholes(integers: Sequence[int]) -> Wholes:
    fits = max(map(abs, integers), default=0) < 2**62
    return np.array(integers, dtype=np.int64 if fits else object)


def widen(array: Wholes, bits: int = 0, *, beside: int = 0) -> Wholes:
    """The array in a type that lets its entries, and the number `beside`, grow by this many bits."""
    largest = max(int(array.max(initial=1)), -int(array.min(initial=0)), abs(beside))
    return array.astype(np.int64 if largest.bit_length() + bits <= 62 else object, copy=False)


def halves(array: Wholes, player: int) -> tuple[Wholes, Wholes]:
    """Views of the coalitions without the player, and of the same coalitions with it."""
    split = array.reshape(-1, 2, 1 << player)
    return split[:, 0], split[:, 1]


def additive(amounts: Sequence[int]) -> Wholes:
    """For every coalition, the sum of its members' amounts."""
    terms = widen(wholes(amounts), len(amounts).bit_length())
    sums = np.zeros(1, dtype=terms.dtype)
    for term in terms:
        sums = np.concatenate([sums, sums + term])
    return sums


def sizes(n: int) -> NDArray[np.uint8]:
    return np.bitwise_count(np.arange(1 << n, dtype=np.uint32))


def members(mask: int) -> tuple[int, ...]:
    return tuple(player for player in range(mask.bit_length()) if mask >> player & 1)


def subset_sums(array: Wholes, *, inverse: bool = False) -> Wholes:
    """Worths from dividends (the zeta transform), or dividends from worths (Möbius), in n·2ⁿ steps."""
    n = len(array).bit_length() - 1
    result = widen(array, n).copy()
    for player in range(n):
        without, within = halves(result, player)
        (np.subtract if inverse else np.add)(within, without, out=within)
    return widen(result)
