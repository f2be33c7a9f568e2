"""A user's own weights, read without running any code in the file."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, first_line
from isv_xai.models.restricted_unpickler import read_tensors_only

Weights = dict[str, torch.Tensor]


def read_weights(path: PathLike) -> Weights:
    """The tensors of a safetensors or torch file, whatever it is called. Nested keys are joined by dots."""
    try:
        weights = dict(_flattened(_load(path), "", set()))
    except Exception as error:
        with suppress(Exception):
            if weights := dict(_flattened(read_tensors_only(path), "", set())):
                return weights
        # torch's own message advises turning the safeguard off.
        detail = "" if "weights_only" in str(error) else f" ({first_line(error)})"
        raise IsvError(
            f"The weights file {path} is damaged or holds more than tensors{detail}. "
            "Save model.state_dict() with safetensors or torch.save."
        ) from error
    if not weights:
        raise IsvError(f"The weights file {path} holds no named tensors. Save model.state_dict().")
    return weights


def _load(path: PathLike) -> Any:
    with Path(path).open("rb") as file:
        if file.read(9)[8:] == b"{":
            return load_file(path)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, "cpu", weights_only=True)


def _flattened(content: Any, prefix: str, seen: set[int]) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, Mapping) and id(content) not in seen:
        seen.add(id(content))
        for key, value in content.items():
            if torch.is_tensor(value):
                yield f"{prefix}{key}", value
            else:
                yield from _flattened(value, f"{prefix}{key}.", seen)
