"""Making one game return the numbers of several targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.explaining.claims import Witness
from isv_xai.games.blackbox import Floats
from isv_xai.targets.outputs import class_ranks
from isv_xai.targets.parsing import kind_of
from isv_xai.targets.probability import Class
from isv_xai.targets.protocol import ResolvedTarget, Rows, TargetContext

if TYPE_CHECKING:
    from isv_xai.inference.game import ImageGame


@dataclass(frozen=True)
class Aims:
    """What a game was made to return."""

    each: Sequence[ResolvedTarget]
    context: TargetContext
    ends: Floats  # (2, T): the targets' numbers with no region and with all
    witness: Witness | None  # None unless a target is the one class that the model predicts

    @property
    def classes(self) -> list[int | None]:
        """Each target's class; None for any other kind, which has no claim."""
        return [aim.index if isinstance(aim.target, Class) else None for aim in self.each]

    def settings(self, aim: ResolvedTarget) -> dict[str, Any]:
        return {
            "target": kind_of(aim.target),
            "quantity": aim.quantity,
            "link": "logit" if aim.log_odds else "identity",
            "output": aim.output or self.context.output,
            "outputs": self.context.ends[0].size,
        }


def point(game: "ImageGame", context: TargetContext, each: Sequence[ResolvedTarget]) -> Aims:
    if len({aim.log_odds for aim in each}) > 1:
        raise IsvError("target= mixes class probabilities and other scores. Explain them in separate calls.")

    def numbers(rows: Rows) -> Floats:
        if rows.shape[1:] != context.ends.shape[1:]:
            raise IsvError(
                f"The model returned {context.ends[0].size} scores an image, then {rows[0].size}. "
                "Keep it fixed."
            )
        return np.stack([aim.number(rows) for aim in each], axis=1)

    directions = [aim.direction for aim in each if aim.direction is not None]
    game.aim(
        numbers, np.stack(directions) if len(directions) == len(each) else None, log_odds=each[0].log_odds
    )
    classes = [aim for aim in each if isinstance(aim.target, Class) and aim.output != "multilabel"]
    witness = Witness(partial(class_ranks, str(classes[0].output)), context.ends[1]) if classes else None
    witness = witness if witness and any(aim.index == witness.predicted for aim in classes) else None
    game.watch = witness.see if witness else None
    return Aims(each, context, numbers(context.ends), witness)
