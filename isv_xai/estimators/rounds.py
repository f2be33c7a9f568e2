"""Where a run pauses: to show what it has so far, and to see whether it may stop, or must."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import inf
from time import monotonic

import numpy as np

from isv_xai.estimators.result import Estimate, Progress, relative_error

Conclude = Callable[[], list[Estimate]]
# From the estimates and the share of the budget spent: the factor by which their errors are still too large.
Shortfall = Callable[[list[Estimate], float], float]

FIRST_STEPS = 16  # evaluations that are made whatever the time, and show the pace
FIXED_WORK = 2000  # a conclusion takes time in proportion to its evaluations plus this many
MARGIN = 1.25  # on that time
TIMED_EVERY = 5  # it is timed again after evaluating for this many times as long


@dataclass(frozen=True)
class Watch:
    """Who follows a run, and what may end it before its budget."""

    progress: Progress | None = None
    update: Callable[[Conclude], object] | None = None  # after each round; it need not ask for the estimates
    goals: tuple[Shortfall, ...] = ()  # reaching any one ends the run
    deadline: float | None = None  # by time.monotonic


def within(tolerance: float) -> Shortfall:
    return lambda estimates, _: max(relative_error(e.values, e.values_error) for e in estimates) / tolerance


class Rounds:
    """`have` counts the samples so far, those of an earlier run included."""

    def __init__(self, watch: Watch, have: int, planned: int, first_check: int) -> None:
        self._watch, self._first, self._planned = watch, have, planned
        self._check_at = first_check if watch.goals else inf
        self._update_at = 0
        self._start = self._resumed = monotonic()
        self._paused = 0.0
        self._concluding: tuple[float, int] | None = None  # its seconds, and on how many samples

    def step(self, have: int, least: int) -> int:
        """The size of the next round: it doubles the samples, unless a check comes first."""
        return int(min(max(have, least), self._check_at - have))

    def pause(self, have: int, conclude: Conclude) -> list[Estimate] | None:
        """The estimates, if the run ends here. Updates never change where it does, but by taking time."""

        @cache
        def estimates() -> list[Estimate]:
            start = monotonic()
            found = conclude()
            self._resumed = monotonic()
            self._concluding = self._resumed - start, have
            return found

        start = monotonic()
        if have >= self._check_at:
            shortfall = min(
                goal(estimates(), have / (self._first + self._planned)) for goal in self._watch.goals
            )
            if shortfall <= 1:
                return estimates()
            # The error falls no faster than the square root of the evaluations.
            self._check_at = int(have * np.clip(shortfall, 1.2**0.5, 2**0.5) ** 2 + 1e-6)
        if self._watch.deadline is not None:
            if self._concluding is None or start - self._resumed > TIMED_EVERY * self._concluding[0]:
                estimates()
            if not self.affordable(have):
                return estimates()
        if self._watch.update is not None and have >= self._update_at:
            self._update_at = int(1.2 * have)
            self._watch.update(estimates)
        self._paused += monotonic() - start
        return None

    def affordable(self, have: int) -> float:
        """How many more samples leave the time to conclude."""
        deadline, new, now = self._watch.deadline, have - self._first, monotonic()
        if deadline is None:
            return inf
        if new < FIRST_STEPS:
            return FIRST_STEPS - new
        pace = (now - self._start - self._paused) / new + 1e-9
        if self._concluding is None:  # until it is timed, it gets half
            return max(((self._start + deadline) / 2 - now) // pace, 0)
        seconds, timed_at = self._concluding
        each = MARGIN * seconds / (timed_at + FIXED_WORK)
        return max((deadline - now - each * (have + FIXED_WORK)) // (pace + each), 0)
