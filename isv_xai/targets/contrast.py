"""Why this class and not that one."""

from dataclasses import dataclass

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats
from isv_xai.targets.outputs import MOST_LOG_ODDS, SCORE, class_ranks, readout
from isv_xai.targets.probability import kind_of_scores
from isv_xai.targets.protocol import (
    PROBABILITY,
    Name,
    ResolvedTarget,
    Rows,
    TargetContext,
    check_names,
    one_hot,
)
from isv_xai.targets.readers import class_scores


@dataclass(frozen=True)
class Contrast:
    """p(first) / (p(first) + p(second)). A class that is left out is the likeliest other one."""

    first: Name = None
    second: Name = None
    read = staticmethod(class_scores)

    def __post_init__(self) -> None:
        check_names(self, self.first, self.second)

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        width = context.width
        (output, warning), classes = kind_of_scores(context), context.classes.fitted(width)
        if output == SCORE:
            raise IsvError("Contrast compares classes, but the model's output is 'score'. Pass Score(0).")
        named = [None if name is None else classes.index(name) for name in (self.first, self.second)]
        ranked = np.argsort(-class_ranks(output, context.ends[1:])[0], kind="stable").tolist()
        others = (index for index in ranked if index not in named)
        first, second = pair = [next(others) if index is None else index for index in named]
        if first == second:
            raise IsvError(f"Contrast names {classes.names[first]!r} twice. Pass two different classes.")

        def log_odds(rows: Rows) -> Floats:
            if output == "logits" and width > 1:
                logs = np.maximum(rows[:, pair].astype(np.float64), -1e30)
            else:
                logs = -np.logaddexp(0, -readout(output, width, pair)(rows))
            return np.asarray(np.clip(logs[:, 0] - logs[:, 1], -MOST_LOG_ODDS, MOST_LOG_ODDS))

        return ResolvedTarget(
            Contrast(first, second),
            log_odds,
            f"{classes.names[first]} rather than {classes.names[second]}",
            PROBABILITY,
            log_odds=True,
            index=first,
            output=output,
            direction=one_hot(first, width) - one_hot(second, width) if width > 1 else None,
            warning=warning,
        )
