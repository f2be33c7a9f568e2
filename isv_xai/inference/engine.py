"""One network and the ways to run it: plainly, quickly in float32, and roughly in reduced precision."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Coalitions, Floats
from isv_xai.inference import backend_openvino
from isv_xai.inference.backend_openvino import Compiled, OpenVinoRunner
from isv_xai.inference.backend_torch import autocast_type, function_runner, torch_runner
from isv_xai.inference.gradcam import grad_cam
from isv_xai.inference.head import Head, expose_head
from isv_xai.inference.quantise import quantise, suits_int8
from isv_xai.inference.scene import Runner, Scene

Function = Callable[[NDArray[np.float32]], Any]


class Engine:
    """Compiles on first need and keeps the result. Works on a copy, so the caller's model never changes."""

    def __init__(
        self,
        network: torch.nn.Module | Function,
        *,
        backend: str = "auto",
        device: str | torch.device | None = None,
        threads: int | None = None,
    ) -> None:
        self.backend = backend
        self.threads = threads
        self.device = _choose_device(network, "cpu" if device is None and backend == "openvino" else device)
        if backend == "openvino" and self.device.type != "cpu":
            raise IsvError(
                f"The openvino backend runs on the CPU, not on {device}. Drop one of the two options."
            )
        self._network = _own_copy(network, self.device) if isinstance(network, torch.nn.Module) else network
        self._exposed: dict[tuple[int, ...], tuple[torch.nn.Module, Head | None]] = {}
        self._graphs: dict[tuple[int, ...], Any] = {}
        self._compiled: dict[tuple[tuple[int, ...], str], Compiled] = {}

    @property
    def tunable(self) -> bool:
        return isinstance(self._network, torch.nn.Module)

    @property
    def prefers_openvino(self) -> bool:
        return self.device.type == "cpu" and self.backend != "torch"

    def plain(self, scene: Scene) -> Runner:
        if not isinstance(self._network, torch.nn.Module):
            return function_runner(self._network, scene)
        return torch_runner(self._network, scene, self.device, threads=self.threads)

    def exposed(self, scene: Scene) -> tuple[torch.nn.Module, Head | None]:
        """What every runner but the plain one runs: with a head, its outputs go on with the feature map."""
        assert isinstance(self._network, torch.nn.Module)
        shape = scene.inputs.shape
        if shape not in self._exposed:
            self._exposed[shape] = expose_head(
                self._network, torch.tensor(scene.inputs[None], device=self.device)
            )
        return self._exposed[shape]

    def channels_last(self, scene: Scene, autocast: torch.dtype | None = None) -> Runner:
        network, _ = self.exposed(scene)
        return torch_runner(
            network, scene, self.device, channels_last=True, autocast=autocast, threads=self.threads
        )

    def autocast(self, scene: Scene) -> Runner | None:
        precision = autocast_type(self.device)
        return None if precision is None else self.channels_last(scene, precision)

    def openvino(self, scene: Scene, precision: str = "float32") -> Runner:
        key = (scene.inputs.shape, precision)
        if key not in self._compiled:
            self._compiled[key] = Compiled(self._graph(scene), precision, self.threads)
        return OpenVinoRunner(self._compiled[key], scene)

    def reduced_precisions(self, scene: Scene) -> list[str]:
        """The OpenVINO precisions that beat float32 for this network on this processor, quickest first."""
        suited = {"int8": suits_int8(self._graph(scene)), "bfloat16": backend_openvino.has_bfloat16()}
        return [precision for precision in suited if suited[precision]]

    def int8(self, scene: Scene, calibration: Coalitions) -> Runner:
        """Calibrated on this picture alone, so that no result depends on the pictures before it."""
        graph = quantise(self._graph(scene), scene.compose(calibration))
        return OpenVinoRunner(Compiled(graph, "int8", self.threads), scene)

    def grad_cam(self, inputs: NDArray[np.float32], target: int) -> Floats | None:
        if not isinstance(self._network, torch.nn.Module):
            return None
        return grad_cam(self._network, torch.tensor(inputs, device=self.device), target)

    def _graph(self, scene: Scene) -> Any:
        shape = scene.inputs.shape
        if shape not in self._graphs:
            self._graphs[shape] = backend_openvino.convert(self.exposed(scene)[0], scene)
        return self._graphs[shape]


def _choose_device(network: object, wanted: str | torch.device | None) -> torch.device:
    """The device asked for; else the accelerator the model is on; else the best one present."""
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if wanted is None:
        if not isinstance(network, torch.nn.Module):
            return torch.device("cpu")
        placed = (weight.device for weight in network.parameters() if weight.device.type != "cpu")
        return next(placed, torch.device(next(name for name in present if present[name])))
    try:
        device = torch.device(wanted)
    except (RuntimeError, TypeError) as error:
        raise IsvError(f"device={wanted!r} is unknown. Pass cpu, cuda, cuda:N or mps.") from error
    if not present.get(device.type) or (
        device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count()
    ):
        raise IsvError(f"The device {device} is not available here. Leave device out, or pass cpu.")
    return device


def _own_copy(module: torch.nn.Module, device: torch.device) -> torch.nn.Module:
    # Tensors that a forward pass left on the module (saved activations) refuse to be deep-copied.
    detached = {
        id(value): value.detach()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, torch.Tensor) and not value.is_leaf
    }
    try:
        with torch.no_grad():  # or a scripted layer's copy would hang on the original's weights
            own = copy.deepcopy(module, detached)
    except Exception as error:
        raise IsvError(
            f"The model cannot be copied ({first_line(error)}). Wrap it in a function on numpy batches."
        ) from error
    own.eval()
    for weight in own.parameters():
        weight.requires_grad_(False)
    return own.float().to(device)
