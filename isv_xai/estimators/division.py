"""Whole payoffs in games too large to enumerate: an estimator, then Algorithm 2."""

from collections.abc import Hashable

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.estimators.dispatch import estimate
from isv_xai.games.blackbox import BlackBox
from isv_xai.games.paper_rule import award
from isv_xai.games.selector import check_selection

WHOLE_TOLERANCE = 1e-9
MAX_UNITS = 10**12  # beyond this, float values cannot tell one unit from the next


def divide(
    game: BlackBox, *, estimator: str = "auto", budget: int = 4000, alpha: float = 1.0, seed: int = 0
) -> dict[Hashable, int]:
    """Divide the grand coalition's value into whole units; a player may win several.

    The keys are `game.players`, or 0 to n − 1 for a game without names.
    """
    check_selection(1, alpha)
    found = estimate(game, estimator=estimator, budget=budget, seed=seed)
    total = found.full - found.empty
    if not 0 <= round(total) <= MAX_UNITS or abs(total - round(total)) > WHOLE_TOLERANCE * max(1, abs(total)):
        raise IsvError(
            f"The grand coalition is worth {total:.15g}, which cannot be divided into whole units. "
            f"Make it a whole number from 0 to {MAX_UNITS:,}."
        )
    # Algorithm 2 pays every whole part before any fraction, so these need no turn each.
    payoffs = np.floor(found.values + WHOLE_TOLERANCE).astype(np.int64)
    left = round(total) - int(payoffs.sum())
    winners, _ = award(found.values - payoffs, found.matrix, left, alpha, distinct=True)
    payoffs[list(winners)] += 1
    return dict(zip(getattr(game, "players", range(game.n)), payoffs.tolist(), strict=True))
