"""Further questions to the model about a picture, as a study asks them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isv_xai.explaining.aiming import Aims
from isv_xai.explaining.explainer import Explainer
from isv_xai.explaining.resuming import AnotherModel, Scores, kept_by, same_ends
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.images.inpainting import inpainted
from isv_xai.inference.game import ImageGame
from isv_xai.models.classes import Classes
from isv_xai.result.explanation import Explanation
from isv_xai.targets.parsing import read_targets
from isv_xai.targets.readers import class_scores


@dataclass(frozen=True)
class Inpainted:
    """The result's game before its link, with absent regions painted over from their surroundings."""

    game: ImageGame
    aims: Aims
    result: Explanation

    @property
    def n(self) -> int:
        return self.game.n

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        inputs, segments = kept_by(self.result).inputs, self.result.segments
        rows = (self.game.outputs_for(inpainted(inputs, ~shown[segments])) for shown in coalitions)
        return np.concatenate([self.aims.each[0].number(row[None]) for row in rows])


class Prober(Explainer):
    """An explainer that a study can ask more of. `target` is the study's; None leaves it to the labels."""

    def __init__(self, target: Any, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._target = target
        self._function = target if callable(target) else None

    def scores(self, result: Explanation) -> Scores:
        return self.game(result, target=self._function)

    def inpainted(self, result: Explanation) -> Inpainted:
        return Inpainted(*self._model.replay(result, kept_by(result), self._function), result)

    def grad_cam(self, result: Explanation) -> Floats | None:
        """Each region's mean on the Grad-CAM map; None if the model or the target has no such map."""
        game, aims = self._model.replay(result, kept_by(result), self._function)
        direction, regions = aims.each[0].direction, result.segments.ravel()
        heat = None if direction is None else game.grad_cam(direction)
        return None if heat is None else np.bincount(regions, heat.ravel()) / np.bincount(regions)

    def gives(self, result: Explanation, image: Any, normalized: bool) -> bool:
        """Whether the model, on this image as it is prepared now, still gives the result's scores."""
        staged = self._stage.set(image, normalized)
        if staged.regions.shape != result.segments.shape:
            return False
        if self._target is not None:  # aimed afresh, since a file that it names may have changed
            return same_ends(result, self._model.play(staged, read_targets(self._target)[0])[1].ends[:, 0])
        try:
            self._model.replay(
                result, replace(kept_by(result), inputs=staged.view.inputs, baseline=staged.hidden)
            )
        except AnotherModel:
            return False
        return True

    def name_classes(self, names: Sequence[str], image: Any, normalized: bool) -> str | None:
        """Lend these names to a model that has none. Returns whose it now has: "model", "data" or None."""
        staged, classifier = self._stage.set(image, normalized), self._model.classifier
        full = self._model.game(class_scores, staged.view.inputs, staged.hidden, staged.regions).ends()[0]
        width = len(full)
        if full.ndim > 1:
            return "model" if classifier.classes.names else None
        if classifier.classes.stated or classifier.classes.name_all(width):
            return "model"
        if len(names) != max(width, 2):
            return None
        self._model.classifier = replace(classifier, classes=Classes(names, stated=True))
        return "data"
