"""OpenVINO itself, loaded on first need."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

ORPHANS: list[object] = []  # compiled before a fork: their threads stayed behind, and freeing would wait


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


@cache
def core() -> Any:
    return openvino().Core()


def compile_options(precision_hint: str, threads: int | None) -> dict[str, Any]:
    """For one image per core at a time, which is quicker than batches on a CPU."""
    return {
        "PERFORMANCE_HINT": "THROUGHPUT",
        "INFERENCE_PRECISION_HINT": precision_hint,
        "ENABLE_CPU_PINNING": False,  # several workers may share the machine
        "DYNAMIC_QUANTIZATION_GROUP_SIZE": 0,
        **({"INFERENCE_NUM_THREADS": threads} if threads else {}),
    }
