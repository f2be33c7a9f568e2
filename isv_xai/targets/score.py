"""A raw output in its own units: a regression value, or a logit."""

from dataclasses import dataclass

from isv_xai.targets.outputs import SCORE, readout
from isv_xai.targets.protocol import Name, ResolvedTarget, TargetContext, check_names, one_hot
from isv_xai.targets.readers import class_scores


@dataclass(frozen=True)
class Score:
    """The output of this index or name, as the model returns it. Default: the highest."""

    index: Name = None
    read = staticmethod(class_scores)

    def __post_init__(self) -> None:
        check_names(self, self.index)

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        width = context.width
        outputs = context.classes.fitted(width, scores=True)
        index = int(context.ends[1].argmax()) if self.index is None else outputs.index(self.index)
        column = readout(SCORE, width, [index])
        return ResolvedTarget(
            Score(index),
            lambda rows: column(rows)[:, 0],
            outputs.names[index],
            index=index,
            output=SCORE,
            direction=one_hot(index, width),
        )
