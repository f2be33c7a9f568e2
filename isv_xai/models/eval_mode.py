"""Running a caller's own module, and handing it back as it was."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import is_
from typing import Any

import torch
from torch.nn.modules.lazy import LazyModuleMixin

from isv_xai.common.locks import PROCESS_LOCK


@contextmanager
def eval_mode(module: torch.nn.Module | None) -> Iterator[None]:
    """Put the module in evaluation mode for the block, then restore its modes, buffers and attributes."""
    with ExitStack() as stack:
        if module is not None:
            stack.enter_context(PROCESS_LOCK)
            for layer in module.modules():
                if getattr(layer, "training", False):
                    # Not eval(), which a module may override to merge weights or to keep dropout on.
                    stack.callback(setattr, layer, "training", True)
                    layer.training = False
                if isinstance(layer, LazyModuleMixin):  # its first call finishes building it
                    continue
                for box in (vars(layer), *vars(layer).values()):
                    if isinstance(box, dict | list):
                        stack.callback(_refill, box, _contents(box))
            for buffer in module.buffers():
                with suppress(RuntimeError, ValueError):  # it is lazy, read-only, or on a device that fails
                    stack.callback(_rewrite, buffer, buffer._version, buffer.detach().clone())
        yield


@contextmanager
def detect_calls(module: torch.nn.Module | None) -> Iterator[Callable[[], bool]]:
    """Yields a function that tells whether any of the module's layers has run within the block."""
    calls: list[None] = []
    with ExitStack() as stack:
        for layer in () if module is None else module.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # those take no hooks
                stack.enter_context(layer.register_forward_pre_hook(lambda *_: calls.append(None)))
        yield lambda: bool(calls)


def _contents(box: dict[Any, Any] | list[Any]) -> list[Any]:
    return [*box, *box.values()] if isinstance(box, dict) else list(box)


def _refill(box: dict[Any, Any] | list[Any], before: list[Any]) -> None:
    now = _contents(box)
    if len(now) == len(before) and all(map(is_, now, before)):
        return
    if isinstance(box, list):
        box[:] = before
        return
    entries = dict(zip(before[: len(before) // 2], before[len(before) // 2 :], strict=True))
    for key in box.keys() - entries.keys():
        del box[key]
    for key, value in entries.items():
        box[key] = value


def _rewrite(buffer: torch.Tensor, version: int, before: torch.Tensor) -> None:
    # Batch normalisation moves its statistics without counting a new version.
    with suppress(RuntimeError):  # sparse and meta tensors cannot be compared
        if buffer._version != version or not torch.equal(buffer, before):
            buffer.data = before
