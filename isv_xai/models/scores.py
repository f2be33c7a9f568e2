"""Finding one row of scores for each image in whatever a model returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from isv_xai.common.arrays import is_array
from isv_xai.errors import IsvError

SCORE_KEYS = ("logits", "log_probs", "probs", "probabilities", "scores", "predictions", "output", "out")


@dataclass(frozen=True)
class ScoreFinder:
    classes: int  # 0 if not known
    head: int | str | None = None  # the caller's choice among several outputs

    def __call__(self, result: Any, images: int) -> tuple[Any, str | None]:
        """The scores, shape (B, C), and what was assumed in choosing them."""
        doubt, head = None, self.head
        while (outputs := _outputs(result, images)) is not None:
            if head is not None:
                result, head = _named(outputs, head), None
            else:
                result, assumed = self._likeliest(outputs)
                doubt = doubt or assumed
        if head not in (None, 0):
            raise IsvError(f"head={head!r} chooses among outputs, but the model has one. Leave head out.")
        return _rows(result, images), doubt

    def _likeliest(self, outputs: dict[Any, Any]) -> tuple[Any, str | None]:
        for key in SCORE_KEYS:
            if outputs.get(key) is not None:
                return outputs[key], None
        named = any(isinstance(key, str) for key in outputs)
        if len(outputs) == 1 and "last_hidden_state" not in outputs:
            return next(iter(outputs.values())), None
        keys = [key for key, item in outputs.items() if is_array(item) and item.ndim and _is_scores(item)]
        fitting = [key for key in keys if outputs[key].shape[1:] == (self.classes,)]
        if named and (len(fitting) != 1 or "last_hidden_state" in outputs):
            raise IsvError(
                f"The model returned {', '.join(map(repr, outputs))}, and none is named 'logits'. "
                "Choose one of these outputs with head=, or pass a classifier."
            )
        if not (keys := fitting or keys):
            raise IsvError("The model returned a tuple with no class scores in it. Return those alone.")
        doubt = (
            f"The model has {len(keys)} outputs that could be its scores, and the first is taken. "
            f"Choose with {' or '.join(f'head={key}' for key in keys[:4])}."
        )
        return outputs[keys[0]], doubt if len(keys) > 1 else None


def _outputs(result: Any, images: int) -> dict[Any, Any] | None:
    """Several outputs by name or position; None if this is a single one."""
    if isinstance(result, Mapping):
        return dict(result)
    if isinstance(result, tuple):
        names = getattr(result, "_fields", ())
        return dict(zip(names, result, strict=True) if {*names} & {*SCORE_KEYS} else enumerate(result))
    if isinstance(result, list):
        rows = len(result) == images and all(is_array(item) and item.ndim == 1 for item in result)
        numbers = result and not any(is_array(item) and item.ndim for item in result)
        return None if rows or numbers else dict(enumerate(result))
    return {"logits": result.logits} if hasattr(result, "logits") else None


def _named(outputs: dict[Any, Any], head: int | str) -> Any:
    if head in outputs:
        return outputs[head]
    if isinstance(head, int) and -len(outputs) <= head < len(outputs):
        return list(outputs.values())[head]
    raise IsvError(f"The model has no output {head!r}. Pass head= one of {', '.join(map(repr, outputs))}.")


def _rows(result: Any, images: int) -> Any:
    if isinstance(result, list):  # one entry for each image, as from tolist()
        try:
            tensors = torch.is_tensor(result[0])
            result = torch.stack(result) if tensors else np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise IsvError(
                f"The model returned a list of {type(result[0]).__name__}. It must return class scores."
            ) from error
    if isinstance(result, float):
        result = np.asarray(result)
    if not is_array(result):
        raise IsvError(f"The model returned a {type(result).__name__}. It must return class scores.")
    result = result if torch.is_tensor(result) else np.asarray(result)
    if not _is_scores(result):
        raise IsvError(
            f"The model returned shape {tuple(result.shape)}, which is not one row of class scores "
            "for each image. Pass a classifier, with its head."
        )
    if result.ndim == 2:
        return result
    # A model that ends in squeeze() loses the batch axis when given a single image.
    return result.reshape(1 if result.ndim < 2 and images == 1 else result.shape[0], -1)


def _is_scores(array: Any) -> bool:
    """(B,), (B, C), or that with further axes of length 1, as from a convolutional head."""
    return array.ndim <= 2 or sum(int(length) > 1 for length in array.shape[1:]) <= 1
