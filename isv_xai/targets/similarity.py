"""How like another picture the model finds this one."""

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from isv_xai.common.arrays import is_array, to_numpy
from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats
from isv_xai.targets.attachments import opened
from isv_xai.targets.protocol import ResolvedTarget, Rows, TargetContext
from isv_xai.targets.readers import embeddings


@dataclass(frozen=True, eq=False)
class Similarity:
    """The cosine between this picture's embedding and `other`: a picture, a vector, or a .npy file."""

    other: Any
    read = staticmethod(embeddings)

    def __post_init__(self) -> None:
        if hasattr(self.other, "read"):  # an open file would serve one picture only
            object.__setattr__(self, "other", self.other.read())

    def resolve(self, context: TargetContext) -> ResolvedTarget:
        other, width = opened(self.other), context.ends.shape[1]
        given = _as_vector(other)
        vector = np.asarray(context.evaluate_image(other) if given is None else given, np.float64)
        if len(vector) != width or not np.isfinite(vector).all() or not vector.any():
            raise IsvError(
                f"Similarity has a vector of {len(vector):,} numbers. Pass {width:,}, as in the model's "
                "embedding, finite and not all 0."
            )
        name = "another picture" if given is None else "a vector"
        name = Path(self.other).name if isinstance(self.other, str | os.PathLike) else name
        warning = (
            "The model returns class scores, so those are what Similarity compares. For its features, pass "
            "it without its head, as from timm.create_model(name, pretrained=True, num_classes=0)."
        )
        return ResolvedTarget(
            Similarity(vector),
            lambda rows: unit(rows) @ unit(vector),
            f"similarity to {name}",
            "cosine",
            warning=warning if context.classes.name_all(width) else None,
        )


def unit(vectors: Rows) -> Floats:
    """Of length 1; a vector of zeros stays as it is."""
    vectors = vectors.astype(np.float64)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def _as_vector(other: Any) -> Rows | None:
    if isinstance(other, list | tuple) and all(isinstance(each, Real) for each in other):
        return np.array(other)
    flat = is_array(other) and (other.ndim == 1 or (other.ndim == 2 and len(other) == 1))
    return to_numpy(other).ravel() if flat and to_numpy(other).dtype.kind in "biuf" else None
