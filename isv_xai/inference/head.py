"""Classifiers whose score is about a sum of local parts: pooled feature maps, and class tokens."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.games.blackbox import Floats
from isv_xai.inference.attention import Reads, Watching
from isv_xai.inference.precision import in_float32
from isv_xai.inference.scene import Outputs

Rows = NDArray[np.float32]  # (T, channels): the weight of a feature map's mean in each target's score

MOST_PARTS = 7  # a side; finer maps are pooled
# Strided, symmetrically padded convolutions centre a part near its top left corner.
CONVOLVED_CENTRE, PATCH_CENTRE = 0.2, 0.5


@dataclass(frozen=True)
class Pooled:
    """The output of the layer `source`, whose mean goes into a linear layer."""

    source: str
    weight: NDArray[np.float32]  # (classes, channels)

    @contextmanager
    def __call__(self, network: torch.nn.Module) -> Iterator[list[torch.Tensor]]:
        maps: list[torch.Tensor] = []
        with network.get_submodule(self.source).register_forward_hook(lambda *call: maps.append(call[2])):
            yield maps


class Head(torch.nn.Module):
    """Returns the network's scores followed by its last feature map, pooled to `grid` and flattened."""

    def __init__(
        self, network: torch.nn.Module, classes: int, tap: Pooled | Reads, size: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.network = network
        self.grid = (min(size[0], MOST_PARTS), min(size[1], MOST_PARTS))
        self.rows_cost = int(isinstance(tap, Reads))  # in images sent through the network
        self._classes, self._tap = classes, tap
        self._pools = self.grid != size  # OpenVINO would spend up to 8% of its time on the same size

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        return self.joined(*self.scores_and_map(batch))

    def scores_and_map(self, batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        with self._tap(self.network) as maps:
            scores = self.network(batch)
        return scores, maps[-1]

    def joined(self, scores: torch.Tensor, maps: torch.Tensor) -> torch.Tensor:
        if self._pools:
            # MPS pools only to sizes that divide the map's.
            pooled = torch.nn.functional.adaptive_avg_pool2d(maps if maps.is_cpu else maps.cpu(), self.grid)
            maps = pooled if maps.is_cpu else pooled.to(maps.device)
        return torch.cat([scores.float(), maps.flatten(1).float()], dim=1)

    def rows(self, picture: torch.Tensor, directions: Floats) -> Rows | None:
        if self._classes == 1:  # one logit serves its two classes alike
            directions = np.abs(directions)
        if isinstance(self._tap, Reads):
            return self._tap.rows(self.network, picture, directions)
        return (directions @ self._tap.weight).astype(np.float32)

    def reduced(self, outputs: Outputs, rows: Rows | None) -> Outputs:
        """What `WithParts` returns, from what this does; without `rows`, the scores alone."""
        scores, maps = np.split(outputs, [self._classes], axis=1)
        if rows is None:
            return scores
        places = maps.reshape(len(maps), rows.shape[1], -1)
        parts = np.einsum("td,bdk->btk", rows, places) / places.shape[2]
        return np.hstack([scores, parts.reshape(len(maps), -1)], dtype=np.float64)

    def centres(self, shape: tuple[int, ...]) -> Floats:
        """Where the parts lie on an image of this height and width."""
        places = np.indices(self.grid).reshape(2, -1).T
        centre = PATCH_CENTRE if isinstance(self._tap, Reads) else CONVOLVED_CENTRE
        return np.asarray((places + centre) * np.array(shape) / self.grid)


class WithParts(torch.nn.Module):
    """Returns the scores followed by the targets' parts, so that the feature map never leaves the device."""

    def __init__(self, head: Head, rows: Rows, device: torch.device) -> None:
        super().__init__()
        self.head = head
        self._rows = torch.tensor(rows / (head.grid[0] * head.grid[1]), device=device)

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        scores, maps = self.head.scores_and_map(batch)
        with torch.autocast(batch.device.type, enabled=False):
            parts = torch.einsum("td,bdhw->bthw", self._rows, maps.float())
        return self.head.joined(scores.cpu(), parts.cpu())


def find_head(network: torch.nn.Module, example: torch.Tensor) -> Head | None:
    """Sends `example` through the network."""
    maps: deque[tuple[str, torch.Tensor]] = deque(maxlen=6)
    linears: deque[tuple[torch.nn.Linear, torch.Tensor]] = deque(maxlen=1)
    names = {module: name for name, module in network.named_modules()}

    def record(module: torch.nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        if isinstance(module, torch.nn.Linear) and inputs:
            linears.append((module, inputs[0]))
        elif isinstance(output, torch.Tensor) and output.ndim == 4 and min(output.shape[2:]) > 1:
            maps.append((names[module], output))

    # TorchScript modules take no hooks.
    hooks = [
        each.register_forward_hook(record) for each in names if not isinstance(each, torch.jit.ScriptModule)
    ]
    try:
        with in_float32(), Watching() as watching:
            shape = network(example).shape[1:]
    finally:
        for hook in hooks:
            hook.remove()
    for linear, pooled in linears:
        for source, features in reversed(maps):
            means = features.float().mean(dim=(2, 3))
            fits = shape == (linear.out_features,) and means.shape == pooled.shape
            if fits and (means - pooled).abs().max() <= 1e-4 * pooled.abs().max():
                tap = Pooled(source, linear.weight.detach().cpu().numpy())
                return Head(network, shape[0], tap, features.shape[2:])
    reads = Reads.seen_by(watching, example.shape[2:]) if len(shape) == 1 else None
    return None if reads is None else Head(network, shape[0], reads, reads.patches)
