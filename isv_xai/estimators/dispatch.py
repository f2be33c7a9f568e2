"""Choosing an estimator and running it within a budget."""

from dataclasses import replace

from isv_xai.common.arguments import check_choice, check_count, check_tolerance
from isv_xai.errors import IsvError
from isv_xai.estimators import exact, permutation, surrogate
from isv_xai.estimators.meter import Meter
from isv_xai.estimators.result import Estimate, Progress, Samples
from isv_xai.estimators.rounds import Watch, within
from isv_xai.games.blackbox import BlackBox, Hints

ESTIMATORS = ("auto", "exact", "permutation", "surrogate")
MAX_PLAYERS = 2600
NO_HINTS, UNWATCHED = Hints(), Watch()


def least_budget(estimator: str, n: int) -> int:
    if estimator == "permutation":
        return permutation.order_cost(n)
    return int(2**n) if estimator == "exact" else min(surrogate.LEAST_BUDGET, int(2**n))


def choose_estimator(estimator: str, n: int, budget: int) -> str:
    """The estimator that will run, or an error that says what it would need."""
    check_choice("estimator", estimator, ESTIMATORS)
    check_count("budget", budget, least=1)
    if not 1 <= n <= MAX_PLAYERS:
        raise IsvError(f"The estimators take 1 to {MAX_PLAYERS:,} players or regions, not {n:,}. Use fewer.")
    if estimator == "exact" and n > exact.MAX_PLAYERS:
        raise IsvError(
            f"The exact estimator takes at most {exact.MAX_PLAYERS} players or regions, not {n}. "
            "Use the surrogate estimator."
        )
    enumerable = n <= exact.MAX_PLAYERS and 2**n <= budget
    if estimator == "auto" or (estimator == "surrogate" and 2**n <= surrogate.LEAST_BUDGET):
        estimator = "exact" if enumerable else "surrogate"
    if budget < (least := least_budget(estimator, n)):
        need = "for one order of" if estimator == "permutation" else "for"
        other = "" if estimator == "surrogate" else " or use the surrogate estimator"
        raise IsvError(
            f"The {estimator} estimator needs {least:,} evaluations {need} {n} players or regions, "
            f"but the budget is {budget:,}. Raise the budget{other}."
        )
    return estimator


def estimate_each(
    game: BlackBox,
    *,
    estimator: str,
    budget: int,
    seed: int = 0,
    hints: Hints = NO_HINTS,
    tolerance: float | None = None,
    orders: int | None = None,
    resume: Samples | None = None,
    watch: Watch = UNWATCHED,
) -> list[Estimate]:
    """One estimate for each of the game's outputs, from one set of evaluations."""
    check_count("seed", seed, least=0)
    if orders is not None:
        check_count("orders", orders, least=1)
    check_tolerance(tolerance)
    if resume and estimator == "surrogate":
        check_count("budget", budget, least=1)
    else:
        estimator = choose_estimator(estimator, game.n, budget)
    meter = Meter(game, hints, budget, watch.progress)
    if tolerance is not None:
        watch = replace(watch, goals=(*watch.goals, within(tolerance)))
    if estimator == "exact":
        return exact.exact(meter)
    if estimator == "permutation":
        return permutation.permutation(meter, seed, watch, orders, resume or None)
    return surrogate.surrogate(meter, seed, watch, resume or None)


def estimate(
    game: BlackBox,
    *,
    estimator: str = "auto",
    budget: int = 4000,
    seed: int = 0,
    tolerance: float | None = None,
    hints: Hints = NO_HINTS,
    progress: Progress | None = None,
) -> Estimate:
    """The Shapley values and matrix of a game, from at most `budget` evaluations."""
    first, *others = estimate_each(
        game,
        estimator=estimator,
        budget=budget,
        seed=seed,
        tolerance=tolerance,
        hints=hints,
        watch=Watch(progress),
    )
    if others:
        raise IsvError(f"The game returns {len(others) + 1} values per coalition. Return one.")
    return first
