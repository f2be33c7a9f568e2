"""Following one call: updates for whoever watches, and stopping once the picks are firm or time is up."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Literal

from isv_xai.errors import Interrupted, warn
from isv_xai.estimators.result import Estimate, Progress
from isv_xai.estimators.rounds import Watch
from isv_xai.explaining.budget import Budget
from isv_xai.explaining.notebook import Viewer, live_figure
from isv_xai.explaining.options import FIRM, Sampling
from isv_xai.games.selector import Attribution
from isv_xai.images.layout import touching
from isv_xai.result.cautions import cautions
from isv_xai.result.explanation import Explanation
from isv_xai.result.stability import pick_chances, redraw

OnUpdate = Callable[[Any], object] | Literal[False] | None
Results = Callable[[list[Estimate]], list[Explanation]]

MOST_CHANGED = 0.17  # of the picks: how many the rest of the budget may be expected to replace
LATE, LATE_SECONDS = 1.2, 0.5  # a call past this many times its limit, plus these, says so


@dataclass(frozen=True)
class Call:
    """Made when the call starts, since a time limit counts from there."""

    sampling: Sampling
    progress: Progress | None
    on_update: OnUpdate
    several: bool = False  # the caller gets a list
    warns: bool = True  # of a result that means little
    start: float = field(default_factory=lambda: monotonic())

    def run(self, budget: Budget, results: Results) -> Any:
        """After Ctrl-C, the exception carries the result of what was spent."""
        limit = self.sampling.time_limit

        def unsettled(estimates: list[Estimate], spent: float) -> float:
            return max(expected_changes(result, spent) for result in results(estimates)) / MOST_CHANGED

        goals = (unsettled,) if self.sampling.until == FIRM else ()
        try:
            with self._viewer() as show:
                update = None if show is None else lambda conclude: show(lambda: results(conclude()))
                estimates = budget.spend(Watch(self.progress, update, goals, limit and self.start + limit))
        except Interrupted as stop:
            raise Interrupted(self._finished(results(stop.partial))) from None
        if limit and (took := monotonic() - self.start) > LATE * limit + LATE_SECONDS:
            warn(
                f"The call took {took:.1f} s, past time_limit={limit:g}, as its first steps cannot be cut "
                "short. Allow more time, or use a smaller model."
            )
        final = self._finished(results(estimates))
        if self.on_update:
            self.on_update(final)
        return final

    def _finished(self, results: list[Explanation]) -> Any:
        for result in results if self.warns else ():
            for message in cautions(result):
                warn(message)
        return self._shaped(results)

    def _shaped(self, results: list[Explanation]) -> Any:
        return results if self.several else results[0]

    def _viewer(self) -> AbstractContextManager[Viewer | None]:
        if (listener := self.on_update) is None:
            return live_figure()
        return nullcontext((lambda results: listener(self._shaped(results()))) if listener else None)


def expected_changes(result: Explanation, spent: float) -> float:
    """The share of the picks that the rest of the budget would replace, with the share `spent` gone."""
    if not result.meaningful:
        return 0.0
    # The variance falls about as evaluations^(−2/3), and the estimate can move only by what it sheds.
    moves = max(1 - spent ** (2 / 3), 0) ** 0.5
    attribution = Attribution(
        result.values, result.matrix, result.values_error, touching(result.segments), result.matrix_error
    )
    redrawn = redraw(attribution, moves)
    return float(
        1 - pick_chances(redrawn, [result.k], result.alpha, result.selector)[0, result.regions].mean()
    )
