"""An attribution method with Captum's calling convention."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError
from isv_xai.explaining.explainer import Explainer
from isv_xai.games.selector import DIVISOR, check_selection
from isv_xai.images.reading import Normalized
from isv_xai.result.explanation import Explanation


class IndivisibleShapley:
    """Every pixel gets its region's Shapley value, as in Captum's own methods with a feature mask.

    With `k`, only the k picked regions keep their values and the rest get 0. The `options` are those
    of `Explainer`. After a call, `explanations` holds the full result for each image.
    """

    def __init__(
        self,
        forward_func: Any,
        *,
        k: int | None = None,
        alpha: float = 0.5,
        selector: str = DIVISOR,
        **options: Any,
    ) -> None:
        check_selection(1 if k is None else k, alpha, selector=selector)
        self.forward_func = forward_func
        self.explanations: list[Explanation] = []
        self._k, self._alpha, self._selector = k, alpha, selector
        self._device = torch.device("cpu")
        plain = callable(forward_func) and not isinstance(forward_func, torch.nn.Module)
        self._explainer = Explainer(self._on_numpy if plain else forward_func, **options)

    def attribute(
        self, inputs: Any, baselines: Any = None, target: Any = None, *, feature_mask: Any = None
    ) -> Any:
        """Attributions of the shape of `inputs`, a (B, C, H, W) batch exactly as the model takes it.

        `target` is one class or one for each image; default: each image's predicted class. `baselines`
        (a number or a tensor) and `feature_mask` broadcast to `inputs`.
        """
        batch = _only(inputs, "inputs")
        if not torch.is_tensor(batch) or batch.ndim != 4 or not batch.is_floating_point() or not len(batch):
            raise IsvError("inputs is not a float tensor of shape (B, C, H, W). Pass what the model takes.")
        self._device = batch.device
        images = to_numpy(batch).astype(np.float32)
        if not np.isfinite(images).all():
            raise IsvError("inputs holds NaN or infinity. Replace those pixels first.")
        self.explanations = [
            self._explainer.explain(
                Normalized(image, fitted=True),
                self._k or 1,
                target=one,
                alpha=self._alpha,
                selector=self._selector,
                segments=None if mask is None else _label_map(mask),
                baseline=None if baseline is None else Normalized(baseline.astype(np.float32), fitted=True),
            )
            for image, one, baseline, mask in zip(
                images,
                _each_target(target, len(images)),
                _each(baselines, images.shape, "baselines"),
                _each(feature_mask, images.shape, "feature_mask"),
                strict=True,
            )
        ]
        maps = torch.from_numpy(np.stack([self._pixel_values(result) for result in self.explanations]))
        attributions = maps.to(batch.dtype).to(batch.device)[:, None].expand_as(batch).contiguous()
        return (attributions,) if isinstance(inputs, tuple) else attributions

    def _pixel_values(self, result: Explanation) -> NDArray[np.float64]:
        values = result.values
        if self._k is not None:
            values = np.where(np.isin(np.arange(len(values)), result.regions), values, 0.0)
        # Captum's target numbers outputs: with a single one it is always the positive class.
        if result.settings["outputs"] == 1 and result.target == 0:
            values = -values
        return values[result.segments]

    def _on_numpy(self, batch: NDArray[np.float32]) -> Any:
        return self.forward_func(torch.from_numpy(batch).to(self._device))


def _only(given: Any, name: str) -> Any:
    if isinstance(given, tuple) and len(given) != 1:
        raise IsvError(f"{name} is a tuple of {len(given)}. Only models with one image input are explained.")
    return given[0] if isinstance(given, tuple) else given


def _each(given: Any, shape: tuple[int, ...], name: str) -> Any:
    if (given := _only(given, name)) is None:
        return [None] * shape[0]
    if not is_array(given) and not isinstance(given, Real):
        raise IsvError(f"{name} is a {type(given).__name__}. Pass a number or a tensor.")
    array = to_numpy(given)
    try:
        return np.broadcast_to(array, shape)
    except ValueError as error:
        raise IsvError(f"{name} has shape {array.shape}. Pass one that broadcasts to {shape}.") from error


def _each_target(target: Any, count: int) -> list[Any]:
    targets = to_numpy(target).ravel().tolist() if is_array(target) else target
    targets = targets if isinstance(targets, list) else [targets]
    if len(targets) not in (1, count) or any(isinstance(one, tuple | list) for one in targets):
        raise IsvError(f"target={target!r} does not fit {count} images. Pass one class, or one for each.")
    return targets * (count // len(targets))


def _label_map(mask: NDArray[Any]) -> NDArray[Any]:
    if (mask != mask[0]).any():
        raise IsvError("feature_mask differs between channels. Give all of a pixel's channels one label.")
    return np.asarray(mask[0])
