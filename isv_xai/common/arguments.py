"""Checks of plain arguments that every layer makes."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from isv_xai.errors import IsvError, did_you_mean

MAX_SECONDS = 365 * 24 * 3600


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        hint = did_you_mean(str(value), choices)
        raise IsvError(f"{name}={value!r} is unknown. Choose one of {', '.join(choices)}.{hint}")


def check_count(name: str, count: Any, least: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise IsvError(f"{name}={count!r} is not allowed. Pass a whole number of at least {least}.")


def check_tolerance(tolerance: Any) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and float(tolerance) > 0):
        raise IsvError(f"tolerance={tolerance!r} is not a relative error. Pass a positive one such as 0.2.")


def check_seconds(name: str, seconds: Any) -> None:
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) <= MAX_SECONDS:
        raise IsvError(
            f"{name}={seconds!r} is not a time. Pass seconds, above 0 and at most {MAX_SECONDS:,}."
        )
