"""Further questions to the model about a picture, as a study asks them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isv_xai.explaining.explainer import Explainer
from isv_xai.explaining.loaded import Loaded
from isv_xai.explaining.resuming import kept_by, same_ends
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.images.inpainting import inpainted
from isv_xai.models.classes import Classes
from isv_xai.result.explanation import Explanation
from isv_xai.targets.outputs import readout


@dataclass(frozen=True)
class Inpainted:
    """The result's game in log-odds, with absent regions painted over from their surroundings."""

    model: Loaded
    result: Explanation

    @property
    def n(self) -> int:
        return len(self.result.values)

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        inputs, segments, settings = kept_by(self.result).inputs, self.result.segments, self.result.settings
        game = self.model.game(inputs, inputs, segments)
        raw = np.stack([game.outputs_for(inpainted(inputs, ~shown[segments])) for shown in coalitions])
        return readout(settings["output"], settings["outputs"], [self.result.target])(raw)[:, 0]


class Prober(Explainer):
    """An explainer that a study can ask more of."""

    def inpainted(self, result: Explanation) -> Inpainted:
        return Inpainted(self._model, result)

    def grad_cam(self, result: Explanation) -> Floats | None:
        """Each region's mean on the Grad-CAM map of the result's class; None if the model has no such map."""
        kept = kept_by(result)
        heat = self._model.game(kept.inputs, kept.baseline, result.segments).grad_cam(result.target)
        regions = result.segments.ravel()
        return None if heat is None else np.bincount(regions, heat.ravel()) / np.bincount(regions)

    def gives(self, result: Explanation, image: Any, normalized: bool) -> bool:
        """Whether the model, on this image as it is prepared now, still gives the result's scores."""
        staged = self._stage.set(image, normalized)
        if staged.regions.shape != result.segments.shape:
            return False
        raw = np.stack(self._model.game(staged.view.inputs, staged.hidden, staged.regions).ends())
        if raw.shape[1] != result.settings["outputs"]:
            return False
        return same_ends(result, readout(result.settings["output"], raw.shape[1], [result.target])(raw)[:, 0])

    def name_classes(self, names: Sequence[str], image: Any, normalized: bool) -> str | None:
        """Lend these names to a model that has none. Returns whose it now has: "model", "data" or None."""
        staged, classifier = self._stage.set(image, normalized), self._model.classifier
        width = len(self._model.game(staged.view.inputs, staged.hidden, staged.regions).ends()[0])
        if classifier.classes.stated or classifier.classes.name_all(width):
            return "model"
        if len(names) != max(width, 2):
            return None
        self._model.classifier = replace(classifier, classes=Classes(names, stated=True))
        return "data"
