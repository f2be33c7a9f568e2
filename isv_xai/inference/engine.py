"""One network and the ways to run it: plainly, quickly in float32, and roughly in reduced precision."""

from functools import partial
from typing import Any

import numpy as np
from torch import device as Device
from torch import nn, tensor

from isv_xai.common.turns import Turn
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.inference import backend_openvino
from isv_xai.inference.backend_openvino import Compiled, OpenVinoRunner
from isv_xai.inference.backend_torch import function_runner, torch_runner
from isv_xai.inference.devices import autocast_type
from isv_xai.inference.gradcam import grad_cam
from isv_xai.inference.head import Head, WithMap, WithParts, expose_head
from isv_xai.inference.quantise import quantise, suits_int8
from isv_xai.inference.scene import Runner, Scene
from isv_xai.models.networks import Network


class Engine:
    """Compiles on first need and keeps the result. A module becomes the engine's own.

    Whoever runs or compiles anything holds `turn`. With a head, every runner but the plain one returns
    the targets' parts after the scores.
    """

    def __init__(
        self,
        network: nn.Module | Network,
        *,
        backend: str = "auto",
        device: str | Device = "cpu",
        threads: int | None = None,
        turn: Turn | None = None,
    ) -> None:
        self.backend = backend
        self.threads = threads
        self.device = Device(device)
        self.turn = turn or Turn()
        self._network = network
        if isinstance(network, nn.Module):
            for weight in network.to(self.device).parameters():
                weight.requires_grad_(False)  # or tracing refuses them
        self._exposed: dict[tuple[int, ...], tuple[nn.Module, Head | None]] = {}
        self._graphs: dict[tuple[int, ...], Any] = {}
        self._compiled: dict[tuple[tuple[int, ...], str], Compiled] = {}

    @property
    def tunable(self) -> bool:
        return isinstance(self._network, nn.Module)

    @property
    def prefers_openvino(self) -> bool:
        return self.device.type == "cpu" and self.backend != "torch"

    def has_compiled(self, scene: Scene) -> bool:
        return (scene.inputs.shape, "float32") in self._compiled

    def plain(self, scene: Scene) -> Runner:
        if isinstance(self._network, nn.Module):
            return torch_runner(self._network, scene, self.device, threads=self.threads)
        threads = None if self._network.module is None else self.threads
        return function_runner(self._network.backend, self._network, scene, threads)

    def exposed(self, scene: Scene) -> tuple[nn.Module, Head | None]:
        """The network; with a head, its outputs go on with the feature map."""
        assert isinstance(self._network, nn.Module)
        shape = scene.inputs.shape
        if shape not in self._exposed:
            self._exposed[shape] = expose_head(self._network, tensor(scene.inputs[None], device=self.device))
        return self._exposed[shape]

    def torch(
        self, scene: Scene, directions: Floats | None, *, channels_last: bool, rough: bool = False
    ) -> Runner | None:
        """None if `rough` and the device has no reduced precision."""
        autocast = autocast_type(self.device) if rough else None
        if rough and autocast is None:
            return None
        network, head = self.exposed(scene)
        if head is not None:
            assert isinstance(network, WithMap)
            network = (
                network.network if directions is None else WithParts(network, head, directions, self.device)
            )
        return torch_runner(
            network, scene, self.device, channels_last=channels_last, autocast=autocast, threads=self.threads
        )

    def openvino(self, scene: Scene, directions: Floats | None, precision: str = "float32") -> Runner:
        key = (scene.inputs.shape, precision)
        if key not in self._compiled:
            self._compiled[key] = Compiled(self._graph(scene), precision, self.threads)
        return self._runner(self._compiled[key], scene, directions)

    def reduced_precisions(self, scene: Scene) -> list[str]:
        """The OpenVINO precisions that beat float32 for this network on this processor, quickest first."""
        suited = {
            "int8": not backend_openvino.on_arm() and suits_int8(self._graph(scene)),
            "float16": backend_openvino.has_float16(),
            "bfloat16": backend_openvino.has_bfloat16(),
        }
        return [precision for precision in suited if suited[precision]]

    def int8(self, scene: Scene, directions: Floats | None, calibration: Coalitions) -> Runner:
        """Calibrated on this picture alone, so that no result depends on the pictures before it."""
        graph = quantise(self._graph(scene), scene.compose(calibration))
        return self._runner(Compiled(graph, "int8", self.threads), scene, directions)

    def _runner(self, compiled: Compiled, scene: Scene, directions: Floats | None) -> Runner:
        _, head = self.exposed(scene)
        rows = None if head is None or directions is None else head.rows(directions)
        return OpenVinoRunner(compiled, scene, partial(head.reduced, rows=rows) if head else np.asarray)

    def grad_cam(self, scene: Scene, direction: Floats) -> Floats | None:
        if not isinstance(self._network, nn.Module):
            return None
        with self.turn:
            return grad_cam(self._network, tensor(scene.inputs, device=self.device), direction)

    def _graph(self, scene: Scene) -> Any:
        shape = scene.inputs.shape
        if shape not in self._graphs:
            self._graphs[shape] = backend_openvino.convert(self.exposed(scene)[0], scene)
        return self._graphs[shape]
