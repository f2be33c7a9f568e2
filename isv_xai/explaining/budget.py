"""Who may spend how many evaluations. Setting up the quick paths counts too."""

from dataclasses import replace
from math import inf
from time import monotonic
from typing import TYPE_CHECKING

from isv_xai.errors import Interrupted, warn
from isv_xai.estimators.dispatch import choose_estimator, estimate_each, least_budget
from isv_xai.estimators.result import Estimate, Samples
from isv_xai.estimators.rounds import Watch
from isv_xai.explaining.aiming import Aims
from isv_xai.explaining.claims import search
from isv_xai.explaining.options import Sampling

if TYPE_CHECKING:
    from isv_xai.inference.game import ImageGame

LEAST_REFINEMENT = 32  # enough to check the quick path and still add evaluations
CLAIM_SHARE = 1 / 64  # of the budget, kept back to confirm a claim
CLAIM_TIME = 0.04  # of a time limit, likewise
LEAST_FOR_CLAIM, MOST_FOR_CLAIM = 6, 256


class Budget:
    """One call's evaluations of one game, which does the counting."""

    def __init__(
        self, game: "ImageGame", aims: Aims, sampling: Sampling, resume: Samples | None = None
    ) -> None:
        self._game, self._aims, self._sampling, self._resume = game, aims, sampling, resume

    def spend(self, watch: Watch) -> list[Estimate]:
        """On setting up the quick paths if that pays, then on the estimator, and last on the claim."""
        game, method, sampling = self._game, self._method(), self._sampling
        deadline = inf if watch.deadline is None else watch.deadline
        # Only the quick paths report parts, and new samples without them would void the earlier ones'.
        has_parts = self._resume is not None and "parts" in self._resume and self._resume["parts"].size > 0
        spare, seconds = self._spare(method), deadline - monotonic()
        if held_back := game.tune(spare, rough=method == "surrogate", insist=has_parts, seconds=seconds):
            warn(f"{held_back}. Continuing with {game.backend}.")
        for_claim = self._for_claim(method)
        if for_claim and sampling.time_limit is not None:
            watch = replace(watch, deadline=deadline - CLAIM_TIME * sampling.time_limit)
        estimates = estimate_each(
            game,
            estimator=method,
            budget=self._for_estimator - for_claim,
            seed=sampling.seed,
            tolerance=sampling.tolerance,
            orders=sampling.orders,
            hints=game.hints,
            resume=self._resume,
            watch=watch,
        )
        if for_claim and (witness := self._aims.witness):
            own = estimates[self._aims.classes.index(witness.predicted)]
            try:
                search(lambda shown: witness.leads(game.outputs(shown)), own, for_claim, deadline)
            except KeyboardInterrupt:
                raise Interrupted(estimates) from None
        return estimates

    @property
    def _for_estimator(self) -> int:
        # The estimators count the two ends as their own, except when they resume and may not ask for them.
        return self._sampling.budget - self._game.evaluations + (2 if self._resume is None else 0)

    def _for_claim(self, method: str) -> int:
        """An enumeration needs none, since the witness sees every coalition."""
        count = min(int(CLAIM_SHARE * self._sampling.budget), MOST_FOR_CLAIM, self._spare(method))
        return count if self._aims.witness and method != "exact" and count >= LEAST_FOR_CLAIM else 0

    @property
    def _carries_on(self) -> bool:
        """A resumed surrogate can use any number of evaluations, however few."""
        return self._resume is not None and self._sampling.estimator == "surrogate"

    def _method(self) -> str:
        if self._carries_on:
            return "surrogate"
        wanted = self._sampling.estimator
        if wanted == "auto" and self._sampling.time_limit is not None:  # half an enumeration is no answer
            wanted = "surrogate"
        return choose_estimator(wanted, self._game.n, self._for_estimator)

    def _spare(self, method: str) -> int:
        """What the estimator could do without."""
        least = 0 if self._carries_on else least_budget(method, self._game.n)
        spare = self._for_estimator - least
        # An enumeration of a few coalitions is over before a model is compiled.
        return min(spare, least) if method == "exact" else spare
