"""Captum's `additional_forward_args`: what a model takes besides its images."""

from typing import Any

import torch

from isv_xai.errors import IsvError


def each_images_arguments(given: Any, count: int) -> list[tuple[Any, ...]]:
    """A tensor with axes has a row for each image, or one for all. Anything else is passed on as it is."""
    arguments = () if given is None else given if isinstance(given, tuple) else (given,)
    for argument in filter(_has_rows, arguments):
        if len(argument) not in (1, count):
            raise IsvError(
                f"additional_forward_args holds a tensor of {len(argument)} rows, for {count} images. "
                "Give it one row for each."
            )
    return [
        tuple(each[index % len(each)][None] if _has_rows(each) else each for each in arguments)
        for index in range(count)
    ]


def repeated(arguments: tuple[Any, ...], count: int) -> list[Any]:
    """One image's arguments, for a batch of its masked copies."""
    return [
        each.expand(count, *each.shape[1:]).contiguous() if _has_rows(each) else each for each in arguments
    ]


class WithArguments(torch.nn.Module):
    """A module of the images alone. The tensors are buffers, so that they move with a copy."""

    def __init__(self, model: torch.nn.Module, arguments: tuple[Any, ...]) -> None:
        super().__init__()
        self.model = model
        self._others = [None if torch.is_tensor(each) else each for each in arguments]
        for at, each in enumerate(arguments):
            if torch.is_tensor(each):
                self.register_buffer(f"argument{at}", each.detach(), persistent=False)

    def forward(self, batch: torch.Tensor) -> Any:
        arguments = tuple(getattr(self, f"argument{at}", other) for at, other in enumerate(self._others))
        return self.model(batch, *repeated(arguments, batch.shape[0]))


def _has_rows(argument: Any) -> bool:
    return torch.is_tensor(argument) and argument.ndim > 0
