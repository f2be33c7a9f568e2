"""Classifiers that end in average pooling and a linear layer, whose score is a sum of local parts."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.games.blackbox import Floats
from isv_xai.inference.precision import in_float32
from isv_xai.inference.scene import Outputs

MOST_PARTS = 7  # a side; finer maps are pooled
# Strided, symmetrically padded convolutions centre a part near its top left corner.
PART_CENTRE = 0.2


@dataclass(frozen=True)
class Head:
    weight: NDArray[np.float32]  # (classes, channels)
    grid: tuple[int, int]

    def rows(self, directions: Floats) -> NDArray[np.float32]:
        """The weights of each target's score. One logit serves its two classes alike."""
        return ((directions if len(self.weight) > 1 else np.abs(directions)) @ self.weight).astype(np.float32)

    def parts(self, maps: Outputs, rows: NDArray[np.float32]) -> Floats:
        """Each place's part of the targets' scores, shape (B, T, K), from flattened feature maps."""
        places = maps.reshape(len(maps), self.weight.shape[1], -1)
        parts = np.einsum("td,bdk->btk", rows, places) / places.shape[2]
        return np.asarray(parts, dtype=np.float64)

    def reduced(self, outputs: Outputs, rows: NDArray[np.float32] | None) -> Outputs:
        """What `WithParts` returns, from what `WithMap` does; without `rows`, the scores alone."""
        scores, maps = np.split(outputs, [len(self.weight)], axis=1)
        return scores if rows is None else np.hstack([scores, self.parts(maps, rows).reshape(len(maps), -1)])

    def centres(self, shape: tuple[int, ...]) -> Floats:
        """Where the parts lie on an image of this height and width."""
        places = np.indices(self.grid).reshape(2, -1).T
        return np.asarray((places + PART_CENTRE) * np.array(shape) / self.grid)


class WithMap(torch.nn.Module):
    """Returns the network's scores followed by its last feature map, pooled to `grid` and flattened."""

    def __init__(self, network: torch.nn.Module, source: str, grid: tuple[int, int] | None) -> None:
        super().__init__()
        self.network = network
        self._source = source
        self._grid = grid

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        return self.joined(*self.scores_and_map(batch))

    def scores_and_map(self, batch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        maps: list[torch.Tensor] = []
        with self.network.get_submodule(self._source).register_forward_hook(
            lambda *call: maps.append(call[2])
        ):
            return self.network(batch), maps[-1]

    def joined(self, scores: torch.Tensor, maps: torch.Tensor) -> torch.Tensor:
        if self._grid is not None:
            # MPS pools only to sizes that divide the map's.
            pooled = torch.nn.functional.adaptive_avg_pool2d(maps if maps.is_cpu else maps.cpu(), self._grid)
            maps = pooled if maps.is_cpu else pooled.to(maps.device)
        return torch.cat([scores.float(), maps.flatten(1).float()], dim=1)


class WithParts(torch.nn.Module):
    """Returns the scores followed by the targets' parts, so that the feature map never leaves the device."""

    def __init__(self, exposed: WithMap, head: Head, directions: Floats, device: torch.device) -> None:
        super().__init__()
        self.exposed = exposed
        self._rows = torch.tensor(head.rows(directions) / (head.grid[0] * head.grid[1]), device=device)

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        scores, maps = self.exposed.scores_and_map(batch)
        with torch.autocast(batch.device.type, enabled=False):
            parts = torch.einsum("td,bdhw->bthw", self._rows, maps.float())
        return self.exposed.joined(scores.cpu(), parts.cpu())


def expose_head(network: torch.nn.Module, example: torch.Tensor) -> tuple[torch.nn.Module, Head | None]:
    """The network with its feature map exposed, if it has such a head. Sends `example` through it."""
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
        with in_float32():
            shape = network(example).shape[1:]
    finally:
        for hook in hooks:
            hook.remove()
    for linear, pooled in linears:
        for source, features in reversed(maps):
            means = features.float().mean(dim=(2, 3))
            fits = shape == (linear.out_features,) and means.shape == pooled.shape
            if fits and (means - pooled).abs().max() <= 1e-4 * pooled.abs().max():
                grid = (min(features.shape[2], MOST_PARTS), min(features.shape[3], MOST_PARTS))
                # OpenVINO would spend up to 8% of its time on pooling to the same size.
                exposed = WithMap(network, source, None if grid == features.shape[2:] else grid)
                return exposed, Head(linear.weight.detach().cpu().numpy(), grid)
    return network, None
