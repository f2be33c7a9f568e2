"""Further questions to the model about a picture that it has explained, as a study asks them."""

from dataclasses import dataclass

import numpy as np

from isv_xai.explaining.loaded import Loaded
from isv_xai.explaining.resuming import kept_by
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.images.inpainting import inpainted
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


def grad_cam_of(model: Loaded, result: Explanation) -> Floats | None:
    """Each region's mean on the Grad-CAM map of the result's class; None if the model has no such map."""
    kept = kept_by(result)
    heat = model.game(kept.inputs, kept.baseline, result.segments).grad_cam(result.target)
    regions = result.segments.ravel()
    return None if heat is None else np.bincount(regions, heat.ravel()) / np.bincount(regions)
