"""CLIP and its like in transformers: one tower embeds pictures, and the other texts."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from isv_xai.common.arrays import to_numpy
from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Floats
from isv_xai.models.eval_mode import eval_mode


def has_two_towers(model: Any) -> bool:
    return all(hasattr(model, part) for part in ("get_image_features", "get_text_features", "logit_scale"))


class PictureTower(torch.nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model: Any = model

    def forward(self, batch: torch.Tensor) -> Any:
        return _pooled(self.model.get_image_features(pixel_values=batch))


def embed_texts(model: Any, tokenizer: Callable[[], Any], texts: Sequence[str]) -> Floats:
    """A vector for each text, whose product with a picture's unit embedding is the model's logit."""
    # SigLIP pools its last token, so it must be padded as it was in training.
    padding = "max_length" if hasattr(model, "logit_bias") else True
    longest = getattr(model.config.text_config, "max_position_embeddings", None)
    options = {"max_length": longest} if padding == "max_length" else {}
    try:
        tokens = tokenizer()(list(texts), padding=padding, return_tensors="pt", **options)
        given = {
            key: tokens[key].to(model.device) for key in ("input_ids", "attention_mask") if key in tokens
        }
        with eval_mode(model), torch.no_grad():
            vectors = to_numpy(_pooled(model.get_text_features(**given))).astype(np.float64)
            scale = float(model.logit_scale.float().exp())
    except IsvError:
        raise
    except Exception as error:
        raise IsvError(f"The model cannot embed these texts ({first_line(error)}). Check them.") from error
    return np.asarray(scale * vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _pooled(features: Any) -> Any:
    return getattr(features, "pooler_output", features)  # transformers 4 returns the tensor itself
