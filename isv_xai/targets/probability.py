"""A class's probability: the target that an index, a name or None stands for."""

from dataclasses import dataclass

import numpy as np

from isv_xai.targets.aim import PROBABILITY, Aim, Name, Sight, one_hot
from isv_xai.targets.outputs import SCORE, predicted_class, readout
from isv_xai.targets.readers import class_scores
from isv_xai.targets.recognition import Clues, detect_output
from isv_xai.targets.score import Score


@dataclass(frozen=True)
class Class:
    index: Name = None
    read = staticmethod(class_scores)

    def aim(self, sight: Sight) -> Aim:
        if sight.output == SCORE:
            return Score(self.index).aim(sight)
        width = sight.ends.shape[1]
        (output, doubt), classes = kind_of_scores(sight), sight.classes.fitted(width)
        index = predicted_class(output, sight.ends[1]) if self.index is None else classes.index(self.index)
        log_odds = readout(output, width, [index])
        return Aim(
            Class(index),
            lambda rows: log_odds(rows)[:, 0],
            classes.names[index],
            PROBABILITY,
            log_odds=True,
            index=index,
            output=output,
            direction=one_hot(index, width) if width > 1 else np.array([2.0 * index - 1]),
            doubt=doubt,
        )


def kind_of_scores(sight: Sight) -> tuple[str, str | None]:
    """As stated, or else as they look, with a warning if that is in doubt."""
    if sight.output != "auto":
        return sight.output, None
    named = sight.classes.name_all(sight.ends.shape[1])
    return detect_output(sight.ends, Clues(sight.ending, named, sight.whole_numbers))
