"""Further questions to the model about an image, as a study asks them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from isv_xai.explaining.explainer import Explainer
from isv_xai.explaining.masking import ImageMasker, prepare
from isv_xai.explaining.model import resolve, target_context
from isv_xai.explaining.resuming import ResumeState, ScoreGame, same_ends, target_of
from isv_xai.explaining.steps import replay
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.images.baselines import inpainted
from isv_xai.inference.evaluator import outputs_for
from isv_xai.inference.game import ResolvedTargets
from isv_xai.inference.gradcam import grad_cam
from isv_xai.inference.masker import Masker
from isv_xai.models.classes import Classes
from isv_xai.result.explanation import Explanation
from isv_xai.targets.parsing import read_targets
from isv_xai.targets.readers import predictions


@dataclass(frozen=True)
class Inpainted:
    """A result's game before its link, with absent regions painted over from their surroundings."""

    targets: ResolvedTargets

    @property
    def n(self) -> int:
        return self.targets.evaluator.masker.n

    def __call__(self, coalitions: Coalitions, /) -> Floats:
        engine, masker = self.targets.evaluator.engine, self.targets.evaluator.masker
        rows = (
            outputs_for(engine, inpainted(masker.inputs, ~shown[masker.segments])) for shown in coalitions
        )
        return np.array([self.targets.read(row[None]).item() for row in rows])


class Prober(Explainer):
    """An explainer that a run can ask more of. `target` is the run's; None leaves it to the labels."""

    def __init__(self, target: Any, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._target = target
        self._function = target if callable(target) else None

    def scores(self, result: Explanation) -> ScoreGame:
        return self.game(result, target=self._function)

    def inpainted(self, result: Explanation) -> Inpainted:
        return Inpainted(replay(result, self._model, self._function))

    def grad_cam(self, result: Explanation) -> Floats | None:
        """Each region's mean on the Grad-CAM map; None if the model or the target has no such map."""
        targets = replay(result, self._model, self._function)
        engine, regions = targets.evaluator.engine, result.segments.ravel()
        if engine.module is None or targets.directions is None:
            return None
        with engine.lock:
            image = torch.tensor(targets.evaluator.masker.inputs, device=engine.device)
            heat = grad_cam(engine.module, image, targets.directions[0])
        return None if heat is None else np.bincount(regions, heat.ravel()) / np.bincount(regions)

    def masker(self, image: Any, normalized: bool) -> ImageMasker:
        """The image as `explain` would prepare it, with its regions."""
        return prepare(image, self._model.classifier.preprocessing, self._call_config(normalized=normalized))

    def gives(self, result: Explanation, image: Any, normalized: bool) -> bool:
        """Whether the model, on this image as it is prepared now, still gives the result's scores."""
        masker = self.masker(image, normalized)
        if masker.segments.shape != result.segments.shape:
            return False
        if self._target is not None:  # resolved afresh, since a file that it names may have changed
            return same_ends(result, resolve(read_targets(self._target)[0], self._model, masker).ends[:, 0])
        target = target_of(result, ResumeState.of(result), None, {})
        unframed = Masker(masker.inputs, masker.baseline, masker.segments)
        context, _ = target_context(self._model, target.read, unframed, result.settings["output"])
        same_width = context.ends[0].size == result.settings.get("outputs")
        return same_width and same_ends(result, target.resolve(context).number(context.ends))

    def name_classes(self, names: Sequence[str], image: Any, normalized: bool) -> str | None:
        """Lend these names to a model that has none. Returns whose it now has: "model", "data" or None."""
        classifier = self._model.classifier
        context, _ = target_context(
            self._model, predictions, self.masker(image, normalized), classifier.output
        )
        if context.detects:
            return "model" if classifier.classes.names else None
        if classifier.classes.stated or classifier.classes.name_all(context.width):
            return "model"
        if len(names) != max(context.width, 2):
            return None
        self._model.classifier = replace(classifier, classes=Classes(names, stated=True))
        return "data"
