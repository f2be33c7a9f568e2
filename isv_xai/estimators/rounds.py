"""Sampling in rounds: between two, a run reports its estimates so far and checks whether to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import inf
from time import monotonic

import numpy as np

from isv_xai.estimators.result import Estimate, Progress, relative_error

Estimates = Callable[[], list[Estimate]]
# From the estimates and the share of the budget spent: the factor by which their errors are still too large.
StoppingRule = Callable[[list[Estimate], float], float]

FIRST_STEPS = 16  # evaluations that are made whatever the time, and show the pace
FIXED_WORK = 2000  # a fit takes time in proportion to its evaluations plus this many
MARGIN = 1.25  # on that time
TIMED_EVERY = 5  # it is timed again after evaluating for this many times as long


@dataclass(frozen=True)
class Monitor:
    """A run's callbacks, and the conditions that may end it before its budget."""

    progress: Progress | None = None
    update: Callable[[Estimates], object] | None = None  # after each round; it need not ask for the estimates
    stopping_rules: tuple[StoppingRule, ...] = ()  # any one that falls to 1 ends the run
    deadline: float | None = None  # by time.monotonic


def within(tolerance: float) -> StoppingRule:
    return lambda estimates, _: max(relative_error(e.values, e.values_error) for e in estimates) / tolerance


class Rounds:
    """The schedule of a run's rounds. `have` counts the samples so far, an earlier run's included."""

    def __init__(self, monitor: Monitor, have: int, planned: int, first_check: int) -> None:
        self._watch, self._first, self._planned = monitor, have, planned
        self._check_at = first_check if monitor.stopping_rules else inf
        self._update_at = 0
        self._start = self._resumed = monotonic()
        self._paused = 0.0
        self._fit_time: tuple[float, int] | None = None  # its seconds, and on how many samples

    def step(self, have: int, least: int) -> int:
        """The size of the next round: it doubles the samples, unless a check comes first."""
        return int(min(max(have, least), self._check_at - have))

    def pause(self, have: int, estimate_now: Estimates) -> list[Estimate] | None:
        """The estimates, if the run ends here. Updates never change where it does, but by taking time."""

        @cache
        def estimates() -> list[Estimate]:
            start = monotonic()
            found = estimate_now()
            self._resumed = monotonic()
            self._fit_time = self._resumed - start, have
            return found

        start = monotonic()
        if have >= self._check_at:
            shortfall = min(
                rule(estimates(), have / (self._first + self._planned)) for rule in self._watch.stopping_rules
            )
            if shortfall <= 1:
                return estimates()
            # The error falls no faster than the square root of the evaluations.
            self._check_at = int(have * np.clip(shortfall, 1.2**0.5, 2**0.5) ** 2 + 1e-6)
        if self._watch.deadline is not None:
            if self._fit_time is None or start - self._resumed > TIMED_EVERY * self._fit_time[0]:
                estimates()
            if not self.affordable(have):
                return estimates()
        if self._watch.update is not None and have >= self._update_at:
            self._update_at = int(1.2 * have)
            self._watch.update(estimates)
        self._paused += monotonic() - start
        return None

    def affordable(self, have: int) -> float:
        """How many more samples leave the time for the final fit."""
        deadline, new, now = self._watch.deadline, have - self._first, monotonic()
        if deadline is None:
            return inf
        if new < FIRST_STEPS:
            return FIRST_STEPS - new
        pace = (now - self._start - self._paused) / new + 1e-9
        if self._fit_time is None:  # until it is timed, it gets half
            return max(((self._start + deadline) / 2 - now) // pace, 0)
        seconds, timed_at = self._fit_time
        each = MARGIN * seconds / (timed_at + FIXED_WORK)
        return max((deadline - now - each * (have + FIXED_WORK)) // (pace + each), 0)
