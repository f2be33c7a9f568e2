"""A picture, its baseline and its regions, as the network takes them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from isv_xai.games.blackbox import Coalitions, Integers, Layout

Outputs = NDArray[np.floating[Any]]


class Runner(Protocol):
    """From coalitions to the network's raw outputs, shape (B, C)."""

    @property
    def name(self) -> str: ...

    def __call__(self, coalitions: Coalitions, /) -> Outputs: ...


@dataclass(frozen=True)
class Scene:
    inputs: NDArray[np.float32]  # (C, H, W)
    baseline: NDArray[np.float32]  # (C, H, W)
    segments: Integers  # (H, W), numbered from 0

    def compose(self, coalitions: Coalitions) -> NDArray[np.float32]:
        """The images in which only each coalition's regions show."""
        return np.where(coalitions.take(self.segments, axis=1)[:, None], self.inputs, self.baseline)

    def layout(self) -> Layout:
        """Where the regions lie and which of them touch."""
        labels = self.segments.ravel()
        areas = np.bincount(labels).astype(np.float64)
        n = len(areas)
        centres = [np.bincount(labels, axis.ravel()) / areas for axis in np.indices(self.segments.shape)]
        change = np.linalg.norm(self.inputs - self.baseline, axis=0).ravel()

        pixel = np.arange(labels.size).reshape(self.segments.shape)
        first = np.concatenate([pixel[:, :-1].ravel(), pixel[:-1].ravel()])
        second = np.concatenate([pixel[:, 1:].ravel(), pixel[1:].ravel()])
        crosses = labels[first] != labels[second]
        first, second = first[crosses], second[crosses]
        low, high = np.sort([labels[first], labels[second]], axis=0)
        pairs, pair_of, borders = np.unique(low * n + high, return_inverse=True, return_counts=True)
        return Layout(
            centres=np.stack(centres, axis=1),
            areas=areas,
            neighbours=np.stack(np.divmod(pairs, n), axis=1),
            borders=borders.astype(np.float64),
            contrasts=np.bincount(labels, change) / areas,
            seams=np.bincount(pair_of, change[first] + change[second]) / (2 * borders),
        )
