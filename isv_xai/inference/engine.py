"""One network and the ways to run it: plainly, quickly in float32, and roughly in reduced precision."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import device as Device
from torch import nn, tensor

from isv_xai.common.locks import ForkSafeLock
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.inference import backend_openvino
from isv_xai.inference.backend_openvino import Compiled, OpenVinoRunner
from isv_xai.inference.backend_torch import function_runner, torch_runner
from isv_xai.inference.devices import autocast_type
from isv_xai.inference.gradcam import grad_cam
from isv_xai.inference.head import Head, Rows, WithParts, find_head
from isv_xai.inference.quantise import has_depthwise, quantise, suits_int8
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
        lock: ForkSafeLock | None = None,
    ) -> None:
        self.backend = backend
        self.threads = threads
        self.device = Device(device)
        self.lock = lock or ForkSafeLock()
        self._network = network
        if isinstance(network, nn.Module):
            for weight in network.to(self.device).parameters():
                weight.requires_grad_(False)  # or tracing refuses them
        self._heads: dict[tuple[int, ...], Head | None] = {}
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

    def head(self, scene: Scene) -> Head | None:
        shape = scene.inputs.shape
        if shape not in self._heads:
            self._heads[shape] = find_head(self._module, tensor(scene.inputs[None], device=self.device))
        return self._heads[shape]

    def rows(self, scene: Scene, directions: Floats) -> Rows | None:
        head = self.head(scene)
        return None if head is None else head.rows(tensor(scene.inputs[None], device=self.device), directions)

    def torch(
        self, scene: Scene, rows: Rows | None, *, channels_last: bool, rough: bool = False
    ) -> Runner | None:
        """None if `rough` and the device has no reduced precision."""
        autocast = autocast_type(self.device) if rough else None
        if rough and autocast is None:
            return None
        head = self.head(scene)
        network = self._module if head is None or rows is None else WithParts(head, rows, self.device)
        return torch_runner(
            network, scene, self.device, channels_last=channels_last, autocast=autocast, threads=self.threads
        )

    def openvino(self, scene: Scene, rows: Rows | None, precision: str = "float32") -> Runner:
        key = (scene.inputs.shape, precision)
        if key not in self._compiled:
            self._compiled[key] = Compiled(self._graph(scene), precision, self.threads)
        return self._runner(self._compiled[key], scene, rows)

    def reduced_precisions(self, scene: Scene) -> list[str]:
        """The OpenVINO precisions that beat float32 for this network on this processor, quickest first."""
        graph, bfloat16 = self._graph(scene), backend_openvino.has_bfloat16()
        # Depthwise layers stay in float32 beside int8, where bfloat16 speeds them up too.
        outrun = backend_openvino.on_arm() or (bfloat16 and has_depthwise(graph))
        suited = {
            "int8": not outrun and suits_int8(graph),
            "float16": backend_openvino.has_float16(),
            "bfloat16": bfloat16,
        }
        return [precision for precision in suited if suited[precision]]

    def int8(self, scene: Scene, rows: Rows | None, calibration: Coalitions) -> Callable[[float], Runner]:
        """From the share of the work that stays in float32, to the runner.

        Calibrated on this picture alone, so that no result depends on the pictures before it.
        """
        graph = quantise(self._graph(scene), scene.compose(calibration), self.threads)
        return lambda share: self._runner(Compiled(graph(share), "int8", self.threads), scene, rows)

    @property
    def _module(self) -> nn.Module:
        assert isinstance(self._network, nn.Module)
        return self._network

    def _runner(self, compiled: Compiled, scene: Scene, rows: Rows | None) -> Runner:
        head = self.head(scene)
        return OpenVinoRunner(compiled, scene, partial(head.reduced, rows=rows) if head else np.asarray)

    def grad_cam(self, scene: Scene, direction: Floats) -> Floats | None:
        if not isinstance(self._network, nn.Module):
            return None
        with self.lock:
            return grad_cam(self._network, tensor(scene.inputs, device=self.device), direction)

    def _graph(self, scene: Scene) -> Any:
        shape = scene.inputs.shape
        if shape not in self._graphs:
            self._graphs[shape] = backend_openvino.convert(self.head(scene) or self._module, scene)
        return self._graphs[shape]
