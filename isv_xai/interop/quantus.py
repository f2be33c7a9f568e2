"""An `explain_func` for Quantus metrics."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from isv_xai.common.arrays import to_numpy
from isv_xai.interop.captum import IndivisibleShapley


def explain_func(model: Any, inputs: Any, targets: Any, **options: Any) -> NDArray[np.float32]:
    """Explain a batch for a Quantus metric.

    Args:
        model: the model, in any form that `Explainer` takes.
        inputs: a (B, C, H, W) batch, exactly as the model takes it.
        targets: each image's class.
        **options: Quantus's `explain_func_kwargs`, which are those of `IndivisibleShapley`.

    Returns:
        Attributions of shape (B, 1, H, W).
    """
    options.pop("method", None)  # quantus.evaluate adds the name it files the scores under
    # Built anew on each call, since randomisation metrics change the model's weights in place.
    method = IndivisibleShapley(model, **options)
    batch = torch.tensor(to_numpy(inputs), dtype=torch.float32)
    return to_numpy(method.attribute(batch, target=targets)[:, :1])
