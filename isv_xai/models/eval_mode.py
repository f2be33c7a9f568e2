"""Running a caller's own module, and handing it back as it was."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from operator import is_
from typing import Any

import torch
from torch.nn.modules.lazy import LazyModuleMixin

from isv_xai.common.locks import PROCESS_LOCK

Box = dict[Any, Any] | list[Any]


@contextmanager
def eval_mode(module: torch.nn.Module | None) -> Iterator[None]:
    """Put the module in evaluation mode for the block, then restore its modes, buffers and attributes."""
    with ExitStack() as stack:
        if module is not None:
            stack.enter_context(PROCESS_LOCK)
            boxes: list[Box] = []
            for layer in module.modules():
                if getattr(layer, "training", False):
                    # Not eval(), which a module may override to merge weights or to keep dropout on.
                    stack.callback(setattr, layer, "training", True)
                    layer.training = False
                if not isinstance(layer, LazyModuleMixin):  # its first call finishes building it
                    boxes += [
                        box for box in (vars(layer), *vars(layer).values()) if isinstance(box, dict | list)
                    ]
            # One callback for all: thousands would set off the garbage collector on every call.
            stack.callback(_refill_all, boxes, list(map(_contents, boxes)))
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


def _contents(box: Box) -> tuple[Any, ...]:
    return (*box, *box.values()) if isinstance(box, dict) else tuple(box)


def _refill_all(boxes: list[Box], contents: list[tuple[Any, ...]]) -> None:
    for box, before in zip(boxes, contents, strict=True):
        _refill(box, before)


def _refill(box: Box, before: tuple[Any, ...]) -> None:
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
