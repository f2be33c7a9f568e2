"""A loaded model, and the games that it plays. Importing this loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isv_xai.explaining.resuming import Kept, check_same_model
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.colours import Inputs
from isv_xai.inference.engine import Engine
from isv_xai.inference.game import ImageGame
from isv_xai.models.classes import Target
from isv_xai.models.classifiers import Classifier
from isv_xai.result.explanation import Explanation
from isv_xai.targets.outputs import detect_output, predicted_class, readout


@dataclass(frozen=True)
class Aim:
    """What a game was made to return."""

    output: str  # the kind of the model's scores
    width: int  # how many it gives
    names: Sequence[str]  # of all classes
    targets: list[int]
    ends: Floats  # (2, T): the targets' log-odds with no region and with all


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
        return Aim(output, raw.shape[1], classes.names, indices, _point(game, output, indices))

    def replay(self, result: Explanation, kept: Kept) -> ImageGame:
        """The result's own game, unless this is another model."""
        game = self.game(kept.inputs, kept.baseline, result.segments)
        alike = len(game.ends()[0]) == result.settings.get("outputs")
        check_same_model(
            result, _point(game, result.settings["output"], [result.target])[:, 0] if alike else None
        )
        return game


def _point(game: ImageGame, output: str, targets: Sequence[int]) -> Floats:
    raw = np.stack(game.ends())
    log_odds = readout(output, raw.shape[1], targets)
    game.aim(log_odds, targets)
    return log_odds(raw)
