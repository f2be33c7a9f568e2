"""True float32, whatever the caller's program has told torch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from typing import Any

import torch

from isv_xai.common.turns import PROCESS

# Each may let torch round float32 to TF32 or bfloat16. They came with torch 2.9.
SWITCHES = ("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")


class _Exact:
    """The switches are the whole process's: the first thread in sets them, and the last puts them back."""

    def __init__(self) -> None:
        self._inside = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with PROCESS:
            if not self._inside:
                _switch(self._undo)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with PROCESS:
            self._inside -= 1
            if not self._inside:
                self._undo.close()


_EXACT = _Exact()


@contextmanager
def in_float32() -> Iterator[None]:
    """No gradients, no rounding, and none of the caller's autocast."""
    with ExitStack() as stack:
        stack.enter_context(_EXACT)
        stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _switch(undo: ExitStack) -> None:
    cudnn = torch.backends.cudnn
    newer = SWITCHES if hasattr(torch.backends, "fp32_precision") else ()
    switches: list[Any] = [reduce(getattr, name.split("."), torch.backends) for name in newer]
    for switch in switches:
        undo.callback(_put_back, switch, switch.fp32_precision)
    # torch refuses to read an older switch that the newer ones contradict, so both kinds are kept in step.
    for name, value in {"deterministic": True, "benchmark": False, "allow_tf32": False}.items():
        with suppress(RuntimeError):
            undo.callback(setattr, cudnn, name, getattr(cudnn, name))
            setattr(cudnn, name, value)
    with suppress(RuntimeError):
        if (before := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
    for switch in switches:
        switch.fp32_precision = "ieee"


def _put_back(switch: Any, before: str) -> None:
    switch.fp32_precision = "none"  # so that a value inherited from torch.backends stays inherited
    if switch.fp32_precision != before:
        switch.fp32_precision = before
