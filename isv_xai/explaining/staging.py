"""From a picture to what its game is made of: read, frame, divide, hide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from isv_xai.common.arrays import holds_floats
from isv_xai.estimators.dispatch import MAX_PLAYERS
from isv_xai.games.blackbox import Integers
from isv_xai.images.baselines import Baseline
from isv_xai.images.colours import Inputs
from isv_xai.images.preprocessing import Preprocessing, View
from isv_xai.images.reading import Normalized, read_image
from isv_xai.images.regions import Segmenter, describe_segments, find_regions


@dataclass(frozen=True)
class Staged:
    view: View
    regions: Integers
    region_labels: NDArray[Any]
    hidden: Inputs  # what the model sees with every region hidden
    guess: str | None  # what had to be assumed of the model's input
    inputs_of: Callable[[Any], Inputs]  # prepares another picture alike

    @property
    def n(self) -> int:
        return int(self.regions.max()) + 1


@dataclass(frozen=True)
class Stage:
    preprocessing: Preprocessing
    fit: str
    segmenter: Segmenter
    baseline: Baseline

    def set(self, image: Any, normalized: bool) -> Staged:
        picture = read_image(image, normalized=normalized, checked=False)
        normalized = isinstance(picture, Normalized)
        view = self.preprocessing.view(picture, self.fit)
        regions, labels = find_regions(self.segmenter, view, MAX_PLAYERS)
        hidden = self.baseline.inputs(view, self.preprocessing, self.fit, normalized)

        def inputs_of(other: Any) -> Inputs:
            read = read_image(other, normalized=normalized and holds_floats(other), checked=False)
            return self.preprocessing.view(read, self.fit).inputs

        return Staged(
            view, regions, labels, hidden, None if normalized else self.preprocessing.guess, inputs_of
        )

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "fit": self.fit,
            "segments": describe_segments(self.segmenter),
            "baseline": self.baseline.description,
        }
