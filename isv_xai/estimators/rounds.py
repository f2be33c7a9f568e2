"""Sampling in rounds: between two, a run reports its estimates so far and checks whether to stop."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import inf
from time import monotonic

import numpy as np

from isv_xai.errors import warn
from isv_xai.estimators.result import Estimate, Progress, relative_error

Estimates = Callable[[], list[Estimate]]
# From the estimates and the share of the budget spent: the factor by which their errors are still too large.
StoppingRule = Callable[[list[Estimate], float], float]

FIRST_STEPS = 16  # evaluations that are made whatever the time, and show the pace
FIXED_WORK = 700  # a fit takes time in proportion to its samples plus this many
# A fit that takes more than this share of the time limit is timed again in the run's last round, if the
# samples have grown so much by then.
LONG_FIT, RETIMED_AFTER = 0.15, 4
UPDATES_SHARE = 0.1  # of a time limit
CHECK_GROWTH = (1.2, 1.6)  # the least and most that the samples grow by between two checks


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
        self._monitor, self._first, self._planned = monitor, have, planned
        self._check_at = first_check if monitor.stopping_rules else inf
        self._update_at = 0
        self._start = monotonic()
        self._paused = 0.0
        self._timed: tuple[float, int] | None = None  # a fit's seconds, and on how many samples

    def step(self, have: int, least: int) -> int:
        """The size of the next round: it doubles the samples, unless a check comes first."""
        return int(min(max(have, least), self._check_at - have))

    def pause(
        self, have: int, estimate_now: Estimates, fit_seconds: Callable[[], float] = lambda: 0
    ) -> list[Estimate] | None:
        """The estimates, if the run ends here. Updates never change where it does, but by taking time.

        `fit_seconds` forecasts the time of `estimate_now`, at a fraction of its cost.
        """
        estimates, monitor, start = cache(estimate_now), self._monitor, monotonic()
        limit = inf if monitor.deadline is None else monitor.deadline - self._start
        if monitor.deadline is not None:
            self._time_the_fit(have, fit_seconds, monitor.deadline)
            self._paused += monotonic() - start
            if not self.affordable(have):
                return estimates()
        start = monotonic()
        if have >= self._check_at:
            spent = have / (self._first + self._planned)
            shortfall = min(rule(estimates(), spent) for rule in monitor.stopping_rules)
            if shortfall <= 1 or not self.affordable(have):
                return estimates()
            # The error falls no faster than the square root of the evaluations.
            self._check_at = int(have * np.clip(shortfall, *np.sqrt(CHECK_GROWTH)) ** 2 + 1e-6)
        in_time = self._paused + self._seconds_to_fit(have) <= UPDATES_SHARE * limit
        if monitor.update is not None and have >= self._update_at and in_time:
            self._update_at = int(1.2 * have)
            monitor.update(estimates)
        self._paused += monotonic() - start
        return None

    def affordable(self, have: int) -> float:
        """How many more samples leave the time for the final fit."""
        deadline, new, now = self._monitor.deadline, have - self._first, monotonic()
        if deadline is None:
            return inf
        if new < FIRST_STEPS:
            return FIRST_STEPS - new
        pace = max(now - self._start - self._paused, 0) / new + 1e-9
        if self._timed is None:  # until the fit is timed, it gets half
            return max(((self._start + deadline) / 2 - now) // pace, 0)
        each = self._seconds_to_fit(have + 1) - self._seconds_to_fit(have)
        return max((deadline - now - self._seconds_to_fit(have)) // (pace + each), 0)

    def _seconds_to_fit(self, have: int) -> float:
        seconds, timed_at = self._timed or (0, 0)
        return seconds * (have + FIXED_WORK) / (timed_at + FIXED_WORK)

    def _time_the_fit(self, have: int, fit_seconds: Callable[[], float], deadline: float) -> None:
        limit = deadline - self._start
        if self._timed is None:
            self._timed = fit_seconds(), have
            if self._timed[0] > limit > 0:
                warn(
                    "The time_limit cannot be kept: fitting the values alone takes about "
                    f"{self._timed[0]:.1f} s. Allow more time, or use fewer targets or regions."
                )
        elif (
            have >= RETIMED_AFTER * self._timed[1]
            and self._seconds_to_fit(have) > LONG_FIT * limit
            and 0 < self.affordable(have) <= have
        ):
            self._timed = fit_seconds(), have
