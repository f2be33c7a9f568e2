"""Wrappers that make any classifier a map from an NCHW batch to one row of scores for each image."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError, IsvWarning

SCORE_KEYS = ("logits", "log_probs", "probs", "probabilities", "scores", "predictions", "output", "out")


class ScoreFinder:
    """Finds the class scores in a tensor, tuple or dict."""

    def __init__(self, classes: int) -> None:
        self._classes = classes  # 0 if not known
        self._warned = False

    def __call__(self, result: Any) -> Any:
        if isinstance(result, Mapping) or hasattr(result, "logits"):
            return self(self._by_name(result))
        if isinstance(result, list | tuple):
            return self(self._by_position(result))
        if not is_array(result):
            raise IsvError(f"The model returned a {type(result).__name__}. It must return class scores.")
        result = result if torch.is_tensor(result) else np.asarray(result)
        if result.ndim == 0:  # squeezed, on a batch of one
            return result.reshape(1, 1)
        if not _is_scores(result):
            raise IsvError(
                f"The model returned shape {tuple(result.shape)}, which is not one row of class scores "
                "for each image. Pass a classifier, with its head."
            )
        return result if result.ndim == 2 else result.reshape(result.shape[0], -1)

    def _by_name(self, result: Any) -> Any:
        if not isinstance(result, Mapping):
            return result.logits
        for key in SCORE_KEYS:
            if result.get(key) is not None:
                return result[key]
        values = list(result.values())
        fitting = values if len(values) == 1 else [value for value in values if self._fits(value)]
        if len(fitting) != 1 or "last_hidden_state" in result:
            raise IsvError(
                f"The model returned {', '.join(map(repr, result))}, and none is named 'logits'. "
                "Pass a classifier, or wrap it to return only its class scores."
            )
        return fitting[0]

    def _by_position(self, result: Any) -> Any:
        if isinstance(result, list) and result and not any(_has_axes(item) for item in result):
            return np.asarray(result, dtype=np.float64)  # plain numbers, as from tolist()
        candidates = [item for item in result if _has_axes(item) and _is_scores(item)]
        candidates = [item for item in candidates if self._fits(item)] or candidates
        if not candidates:
            raise IsvError("The model returned a tuple with no class scores in it. Return those alone.")
        if len({tuple(map(int, item.shape[1:])) for item in candidates}) > 1 and not self._warned:
            self._warned = True
            warnings.warn(
                "The model returns several arrays, and the first is taken for the class scores. "
                "Pass labels= to choose by their number, or wrap the model to return only the scores.",
                IsvWarning,
                stacklevel=2,
            )
        return candidates[0]

    def _fits(self, item: Any) -> bool:
        return _has_axes(item) and item.ndim == 2 and item.shape[1] == self._classes


def _has_axes(item: Any) -> bool:
    return is_array(item) and item.ndim > 0


def _is_scores(array: Any) -> bool:
    """(B,), (B, C), or that with further axes of length 1, as from a convolutional head."""
    return array.ndim <= 2 or sum(int(length) > 1 for length in array.shape[1:]) <= 1


def _unsqueezed(scores: Any, images: int) -> Any:
    """A model that ends in squeeze() loses the batch axis when given a single image."""
    return scores.reshape(1, -1) if scores.shape[0] != images == 1 == scores.shape[1] else scores


class ModuleNetwork(torch.nn.Module):
    def __init__(self, model: torch.nn.Module, classes: int, channels_last: bool) -> None:
        super().__init__()
        self.model = model
        self._find = ScoreFinder(classes)
        self._channels_last = channels_last

    def forward(self, batch: torch.Tensor) -> Any:
        scores = self._find(self.model(batch.permute(0, 2, 3, 1) if self._channels_last else batch))
        return _unsqueezed(scores, batch.shape[0])


class FunctionNetwork:
    """Calls a function on numpy batches; or on tensors, if it turns out to be written for torch."""

    def __init__(self, function: Callable[..., Any], classes: int, channels_last: bool) -> None:
        self.refused = 0  # images in the batch that told us so, which count against the budget
        self._function = function
        self._find = ScoreFinder(classes)
        self._channels_last = channels_last
        self._convert: Callable[[NDArray[np.float32]], Any] | None = None

    def __call__(self, batch: NDArray[np.float32]) -> NDArray[Any]:
        batch = np.ascontiguousarray(batch.transpose(0, 2, 3, 1) if self._channels_last else batch)
        with torch.no_grad():
            result = self._function(self._convert(batch)) if self._convert else self._first_call(batch)
        return np.asarray(_unsqueezed(to_numpy(self._find(result)), len(batch)))

    def _first_call(self, batch: NDArray[np.float32]) -> Any:
        try:
            result = self._function(batch.copy())
            self._convert = np.asarray
        except (TypeError, AttributeError) as on_numpy:
            self.refused += len(batch)
            try:
                result = self._function(torch.from_numpy(batch))
            except Exception as on_tensor:
                raise (on_numpy if isinstance(on_tensor, TypeError | AttributeError) else on_tensor) from None
            self._convert = torch.from_numpy
        return result
