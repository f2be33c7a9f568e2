"""A class's probability: the target that an index, a name or None stands for."""

from dataclasses import dataclass

import numpy as np

from isv_xai.targets.detection import Detection
from isv_xai.targets.outputs import SCORE, predicted_class, readout
from isv_xai.targets.protocol import PROBABILITY, Name, ResolvedTarget, TargetContext, one_hot
from isv_xai.targets.readers import class_scores
from isv_xai.targets.recognition import Clues, detect_output
from isv_xai.targets.score import Score


@dataclass(frozen=True)
class Class:
    index: Name = None
    read = staticmethod(class_scores)

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        if context.detects:
            return Detection(self.index).resolve(context)
        if context.output == SCORE:
            return Score(self.index).resolve(context)
        width = context.width
        (output, warning), classes = kind_of_scores(context), context.classes.fitted(width)
        index = predicted_class(output, context.ends[1]) if self.index is None else classes.index(self.index)
        log_odds = readout(output, width, [index])
        return ResolvedTarget(
            Class(index),
            lambda rows: log_odds(rows)[:, 0],
            classes.names[index],
            PROBABILITY,
            log_odds=True,
            index=index,
            output=output,
            direction=one_hot(index, width) if width > 1 else np.array([2.0 * index - 1]),
            warning=warning,
        )


def kind_of_scores(context: TargetContext) -> tuple[str, str | None]:
    """As stated, or else as they look, with a warning if that is in doubt."""
    if context.output != "auto":
        return context.output, None
    named = context.classes.name_all(context.ends.shape[1])
    return detect_output(context.ends, Clues(context.ending, named, context.whole_numbers))
