"""A loaded model, and the games that it plays. Importing this loads torch."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from isv_xai.common.turns import PROCESS
from isv_xai.errors import IsvWarning
from isv_xai.explaining.claims import Witness
from isv_xai.explaining.resuming import Kept, check_same_model
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.images.colours import Inputs
from isv_xai.inference.checking import CheckedModel
from isv_xai.inference.devices import usable_threads
from isv_xai.inference.game import ImageGame
from isv_xai.models.classes import Target, refuse_one_hot
from isv_xai.models.classifiers import Classifier
from isv_xai.result.explanation import Explanation
from isv_xai.targets.detection import Clues, detect_output
from isv_xai.targets.outputs import SCORE, class_ranks, predicted_class, readout


@dataclass(frozen=True)
class Aim:
    """What a game was made to return."""

    output: str  # the kind of the model's scores
    width: int  # how many it gives
    names: Sequence[str]  # of all classes
    targets: list[int]
    ends: Floats  # (2, T): the targets' log-odds, or scores, with no region and with all
    witness: Witness | None  # None unless a target is the one class that the model predicts


class Loaded:
    def __init__(
        self, load: Callable[[], Classifier], *, backend: str, device: Any, threads: int | None
    ) -> None:
        usable_threads(None)
        with PROCESS:  # loading borrows torch's random stream and the warning filters
            self.classifier = load()
        self._checked = CheckedModel(self.classifier.network, backend=backend, device=device, threads=threads)
        self.turn = self._checked.turn

    def game(self, inputs: Inputs, baseline: Inputs, regions: Integers) -> ImageGame:
        """With its ends evaluated, and checked against the caller's own object."""
        return self._checked.game(inputs, baseline, regions)

    def aim(self, game: ImageGame, targets: Sequence[Target], scores: bool = False) -> Aim:
        """Make the game return these classes' log-odds, or `scores`; None stands for the predicted class."""
        raw, classifier = np.stack(game.ends()), self.classifier
        output, doubt = SCORE if scores else classifier.output, None
        if output == "auto":
            named = classifier.classes.name_all(raw.shape[1])
            clues = Clues(classifier.ending, named, classifier.network.whole_numbers)
            output, doubt = detect_output(raw, clues)
        classes = classifier.classes.fitted(raw.shape[1], scores=output == SCORE)
        indices = [predicted_class(output, raw[1]) if one is None else classes.index(one) for one in targets]
        refuse_one_hot(targets, raw.shape[1])
        for message in filter(None, (classifier.network.doubt, doubt)):
            warnings.warn(message, IsvWarning, stacklevel=4)
        return _point(game, output, classes.names, indices)

    def replay(self, result: Explanation, kept: Kept) -> tuple[ImageGame, Aim]:
        """The result's own game, unless this is another model."""
        game = self.game(kept.inputs, kept.baseline, result.segments)
        width, output = len(game.ends()[0]), result.settings["output"]
        if width != result.settings.get("outputs"):
            check_same_model(result, None)
        names = self.classifier.classes.fitted(width, scores=output == SCORE).names
        aim = _point(game, output, names, [result.target])
        check_same_model(result, aim.ends[:, 0])
        return game, aim


def _point(game: ImageGame, output: str, names: Sequence[str], targets: list[int]) -> Aim:
    raw = np.stack(game.ends())
    read = readout(output, raw.shape[1], targets)
    game.aim(read, targets, log_odds=output != SCORE)
    witness = None if output in ("multilabel", SCORE) else Witness(partial(class_ranks, output), raw[1])
    witness = witness if witness and witness.predicted in targets else None
    game.watch = witness.see if witness else None
    return Aim(output, raw.shape[1], names, targets, read(raw), witness)
