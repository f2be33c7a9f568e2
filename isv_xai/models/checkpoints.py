"""A user's own weights, read without running any code in the file."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, first_line

Weights = dict[str, torch.Tensor]

NESTS = ("state_dict", "model_state_dict", "model_state", "model", "net")  # where training scripts put them
WRAPPERS = ("module.", "_orig_mod.", "model.", "net.")  # what DataParallel, compile and Lightning prefix


def read_weights(path: PathLike) -> Weights:
    """The tensors of a safetensors or torch file, whatever it is called."""
    try:
        with Path(path).open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        with warnings.catch_warnings(action="ignore"):
            content: Any = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        # torch's own message advises turning the safeguard off.
        detail = "" if "weights_only" in str(error) else f" ({first_line(error)})"
        raise IsvError(
            f"The weights file {path} is damaged or holds more than tensors{detail}. "
            "Save model.state_dict() with safetensors or torch.save."
        ) from error
    if isinstance(content, Mapping):
        content = next((content[key] for key in NESTS if isinstance(content.get(key), Mapping)), content)
        if weights := {str(key): value for key, value in content.items() if torch.is_tensor(value)}:
            return weights
    raise IsvError(f"The weights file {path} holds no named tensors. Save model.state_dict().")


def unwrapped(weights: Weights, expected: Mapping[str, Any]) -> Weights:
    """The weights without the prefixes that wrappers gave their names."""
    while not weights.keys() & expected.keys():
        prefix = next((p for p in WRAPPERS if any(key.startswith(p) for key in weights)), None)
        if prefix is None:
            break
        weights = {
            key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)
        }
    return weights


def head_size(weights: Weights, model: torch.nn.Module) -> int | None:
    """How many classes the weights' last layer has, if they have the model's last layer."""
    expected = model.state_dict()
    last = next((key for key in reversed(expected) if key.endswith("weight") and expected[key].ndim > 1), "")
    found = unwrapped(weights, expected).get(last)
    return len(found) if found is not None and found.ndim else None


def load_weights(model: torch.nn.Module, weights: Weights, name: str) -> None:
    """Every tensor must find its place: a layer left at random would be explained in silence."""
    expected = model.state_dict()
    weights = unwrapped(weights, expected)
    problems = {
        "lack": [key for key in expected if key not in weights and not key.endswith("num_batches_tracked")],
        "also hold": [key for key in weights if key not in expected],
        "have another shape for": [
            key for key in weights if key in expected and weights[key].shape != expected[key].shape
        ],
    }
    for problem, keys in problems.items():
        check_no_misfits(keys, problem, name)
    model.load_state_dict(weights, strict=False)


def check_no_misfits(keys: list[str], problem: str, name: str) -> None:
    if keys:
        more = f" and {len(keys) - 1} more" if len(keys) > 1 else ""
        raise IsvError(
            f"The weights do not fit {name}: they {problem} {keys[0]!r}{more}. "
            "Name the classifier that they were trained in."
        )
