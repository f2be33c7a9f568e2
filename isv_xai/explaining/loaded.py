"""A loaded model, and the games that it plays. Importing this loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from isv_xai.explaining.claims import Witness
from isv_xai.explaining.resuming import Kept, check_same_model
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.colours import Inputs
from isv_xai.inference.engine import Engine
from isv_xai.inference.game import ImageGame
from isv_xai.models.classes import Target
from isv_xai.models.classifiers import Classifier
from isv_xai.result.explanation import Explanation
from isv_xai.targets.outputs import class_ranks, detect_output, predicted_class, readout


@dataclass(frozen=True)
class Aim:
    """What a game was made to return."""

    output: str  # the kind of the model's scores
    width: int  # how many it gives
    names: Sequence[str]  # of all classes
    targets: list[int]
    ends: Floats  # (2, T): the targets' log-odds with no region and with all
    witness: Witness | None  # None unless a target is the one class that the model predicts


@dataclass(frozen=True)
class Loaded:
    classifier: Classifier
    engine: Engine

    def game(self, inputs: Inputs, baseline: Inputs, regions: Integers) -> ImageGame:
        game = ImageGame(self.engine, inputs, baseline, regions)
        refused = self.classifier.refused
        game.ends()
        game.evaluations += self.classifier.refused - refused
        return game

    def aim(self, game: ImageGame, targets: Sequence[Target]) -> Aim:
        """Make the game return these classes' log-odds; None stands for the predicted class."""
        raw, classifier = np.stack(game.ends()), self.classifier
        output = detect_output(raw, classifier.ending) if classifier.output == "auto" else classifier.output
        classes = classifier.classes.fitted(raw.shape[1])
        indices = [predicted_class(output, raw[1]) if one is None else classes.index(one) for one in targets]
        return _point(game, output, classes.names, indices)

    def replay(self, result: Explanation, kept: Kept) -> tuple[ImageGame, Aim]:
        """The result's own game, unless this is another model."""
        game = self.game(kept.inputs, kept.baseline, result.segments)
        width = len(game.ends()[0])
        if width != result.settings.get("outputs"):
            check_same_model(result, None)
        names = self.classifier.classes.fitted(width).names
        aim = _point(game, result.settings["output"], names, [result.target])
        check_same_model(result, aim.ends[:, 0])
        return game, aim


def _point(game: ImageGame, output: str, names: Sequence[str], targets: list[int]) -> Aim:
    raw = np.stack(game.ends())
    log_odds = readout(output, raw.shape[1], targets)
    game.aim(log_odds, targets)
    witness = Witness(partial(class_ranks, output), raw[1])
    competing = output != "multilabel" and witness.predicted in targets
    game.watch = witness.see if competing else None
    return Aim(output, raw.shape[1], names, targets, log_odds(raw), witness if competing else None)
