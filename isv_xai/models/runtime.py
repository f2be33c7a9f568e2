"""The OpenVINO runtime: importing it on first need, and compiled models that survive a fork."""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

PRECISION_HINTS = {"float32": "f32", "bfloat16": "bf16", "float16": "f16", "int8": "f32"}


@cache
def openvino() -> Any:
    """The openvino module, with its usage reports off for this process and no file touched."""
    # OpenVINO falls back to its own silent stub when its telemetry package cannot be imported.
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    module = import_module("openvino")
    # The program may have imported OpenVINO before us; conversion must not report then either.
    stub = import_module("openvino.tools.ovc.telemetry_stub")
    for name, loaded in list(sys.modules.items()):
        if name.startswith("openvino.tools.ovc.") and hasattr(loaded, "tm"):
            loaded.tm = stub  # type: ignore[attr-defined]
    return module


def core() -> Any:
    """A new `openvino.Core`.

    A shared one would keep the thread pools of freed models for reuse, and a forked child that was given
    such a pool would wait for ever for threads that stayed in the parent.
    """
    return openvino().Core()


def compile_options(precision_hint: str, threads: int | None) -> dict[str, Any]:
    """OpenVINO's options for one image per core at a time, which is quicker than batches on a CPU."""
    return {
        "PERFORMANCE_HINT": "THROUGHPUT",
        "INFERENCE_PRECISION_HINT": precision_hint,
        "ENABLE_CPU_PINNING": False,  # several workers may share the machine
        "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0,
        **({"INFERENCE_NUM_THREADS": threads} if threads else {}),
    }


class CompiledModel:
    """An OpenVINO graph compiled for the CPU. A forked child compiles it again on first use."""

    def __init__(self, graph: Any, precision: str = "float32", threads: int | None = None) -> None:
        self.precision = precision
        self._graph, self._options = graph, compile_options(PRECISION_HINTS[precision], threads)
        self._requests = self._compile()
        _ALIVE.add(self)

    def run(self, count: int, feed: Callable[[int, Any], object]) -> list[list[NDArray[Any]]]:
        """The outputs of `count` inferences. `feed(index, request)` writes the inputs of each."""
        requests = self._requests = self._requests or self._compile()
        outputs = []
        try:
            for index in range(count + len(requests)):
                request = requests[index % len(requests)]
                if index >= len(requests):
                    request.wait()
                    outputs.append([np.array(tensor.data) for tensor in request.output_tensors])
                if index < count:
                    feed(index, request)
                    request.start_async()
        except BaseException:
            self._drain()
            raise
        return outputs

    def _compile(self) -> list[Any]:
        model = core().compile_model(self._graph, "CPU", self._options)
        # Spare requests keep every core fed while Python prepares the next input.
        count = 2 * model.get_property("OPTIMAL_NUMBER_OF_INFER_REQUESTS")
        return [model.create_infer_request() for _ in range(count)]

    def _drain(self) -> None:
        """Wait for the inferences that are still running after an error or Ctrl-C."""
        for request in self._requests:
            with suppress(RuntimeError):  # each request that failed raises its error again
                request.wait()


def _abandon_requests() -> None:
    """Leak the parent's requests in a forked child: freeing them, even at exit, waits for absent threads."""
    for model in _ALIVE:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(model._requests))
        model._requests = []


_ALIVE: WeakSet[CompiledModel] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_abandon_requests)
