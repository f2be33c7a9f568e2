"""A raw output in its own units: a regression value, or a logit."""

from dataclasses import dataclass

from isv_xai.targets.aim import Aim, Name, Sight, check_names, one_hot
from isv_xai.targets.outputs import SCORE, readout
from isv_xai.targets.readers import class_scores


@dataclass(frozen=True)
class Score:
    """The output of this index or name, as the model returns it. Default: the highest."""

    index: Name = None
    read = staticmethod(class_scores)

    def __post_init__(self) -> None:
        check_names(self, self.index)

    def aim(self, sight: Sight) -> Aim:
        width = sight.ends.shape[1]
        outputs = sight.classes.fitted(width, scores=True)
        index = int(sight.ends[1].argmax()) if self.index is None else outputs.index(self.index)
        column = readout(SCORE, width, [index])
        return Aim(
            Score(index),
            lambda rows: column(rows)[:, 0],
            outputs.names[index],
            index=index,
            output=SCORE,
            direction=one_hot(index, width),
        )
