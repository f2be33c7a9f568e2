"""Running a network with OpenVINO on the CPU."""

import logging
import os
import platform
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import torch

from isv_xai.common.locks import PROCESS_LOCK
from isv_xai.games.blackbox import Coalitions
from isv_xai.inference.precision import in_float32
from isv_xai.inference.scene import Outputs, Scene
from isv_xai.models.runtime import ORPHANS, compile_options, core, openvino

PRECISION_HINTS = {"float32": "f32", "bfloat16": "bf16", "float16": "f16", "int8": "f32"}


def has_bfloat16() -> bool:
    return "BF16" in core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


def on_arm() -> bool:
    """There OpenVINO only simulates int8, and float16 is the quick precision."""
    return platform.machine().lower().startswith(("arm", "aarch"))


def has_float16() -> bool:
    return on_arm() and "FP16" in core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


def convert(module: torch.nn.Module, scene: Scene) -> Any:
    """The network's graph for one image at a time. Sends one image through the module."""
    converter = openvino().convert_model
    example = torch.tensor(scene.inputs[None])
    with PROCESS_LOCK, warnings.catch_warnings(), in_float32():
        warnings.simplefilter("ignore")  # the tracer's doubts are settled by comparing outputs
        # Tracing reads every property, and transformers logs a warning for one of its own.
        logger = logging.getLogger("transformers.modeling_utils")
        logger.addFilter(errors_only := lambda record: record.levelno >= logging.ERROR)
        try:
            traced = _traced(module, example)
        finally:
            logger.removeFilter(errors_only)
        graph = converter(traced, input=[list(example.shape)])
    # Folds batch normalisation into the convolutions, which the quantiser relies on.
    import_module("openvino._offline_transformations").apply_moc_transformations(graph, cf=True)
    return graph


def _traced(module: torch.nn.Module, example: torch.Tensor) -> Any:
    if not hasattr(torch.jit, "trace"):  # deprecated, but it is quicker than its successor and takes more
        return torch.export.export(module, (example,), strict=False)
    # Tracing a function spares a scripted copy of every layer, but cannot take in scripted layers.
    scripted = any(isinstance(layer, torch.jit.ScriptModule) for layer in module.modules())
    return torch.jit.trace(module if scripted else lambda batch: module(batch), example, check_trace=False)


class Compiled:
    """A compiled graph, which takes one image at a time."""

    def __init__(self, graph: Any, precision: str, threads: int | None) -> None:
        self.precision = precision
        self._graph, self._options = graph, compile_options(PRECISION_HINTS[precision], threads)
        self._compile()

    def _compile(self) -> None:
        self._process = os.getpid()
        self._model = core().compile_model(self._graph, "CPU", self._options)
        # Spare requests keep every core fed while Python composes the next image.
        count = 2 * self._model.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
        self._requests = [self._model.create_infer_request() for _ in range(count)]

    def run(self, scene: Scene, coalitions: Coalitions) -> Outputs:
        if self._process != os.getpid():
            ORPHANS.append((self._model, self._requests))
            self._compile()
        outputs = np.empty((len(coalitions), *list(self._model.output(0).shape)[1:]), dtype=np.float32)
        depth = len(self._requests)
        try:
            for index in range(len(coalitions) + depth):
                request = self._requests[index % depth]
                if index >= depth:
                    request.wait()
                    outputs[index - depth] = request.get_output_tensor(0).data[0]
                if index < len(coalitions):
                    scene.compose(coalitions[index : index + 1], out=request.get_input_tensor(0).data)
                    request.start_async()
        finally:
            for request in self._requests:  # after Ctrl-C, some are still running
                request.wait()
        return outputs


class OpenVinoRunner:
    def __init__(self, compiled: Compiled, scene: Scene, finish: Callable[[Outputs], Outputs]) -> None:
        self.name, self.batch_size = f"openvino {compiled.precision}", 1
        self._compiled, self._scene, self._finish = compiled, scene, finish

    def __call__(self, coalitions: Coalitions) -> Outputs:
        return self._finish(self._compiled.run(self._scene, coalitions))
