"""What a module's layers tell about it, without running it."""

from typing import Any

import torch

from isv_xai.images.levels import MOST_BANDS


def input_channels(model: Any) -> int | None:
    """The channels that the first convolution takes, if an image could have so many."""
    if not isinstance(model, torch.nn.Module):
        return None
    first = next((layer for layer in model.modules() if isinstance(layer, torch.nn.Conv2d)), None)
    return first.in_channels if first is not None and first.in_channels <= MOST_BANDS else None


def ending(model: Any) -> str | None:
    """The kind of output that the model's last layer gives, or None if that layer cannot be told."""
    if not isinstance(model, torch.nn.Module):
        return None
    if type(model) is torch.nn.Sequential and len(model) and (kind := ending(model[-1])):
        return kind
    if _lost_its_head(model):
        return "features"
    if type(model).__module__.partition(".")[0] in ("timm", "torchvision", "transformers"):
        *_, last = model.modules()
        return "probabilities" if isinstance(last, torch.nn.Sigmoid) else "logits"
    return {torch.nn.Linear: "logits", torch.nn.Sigmoid: "probabilities"}.get(type(model))


def _lost_its_head(model: torch.nn.Module) -> bool:
    """Whether the last weights are a normalisation's, with only pooling where the head would be."""
    leaves = [layer for layer in model.modules() if next(layer.children(), None) is None]
    weighted = [layer for layer in leaves if next(layer.parameters(), None) is not None]
    pooling = any(word in type(leaves[-1]).__name__ for word in ("Identity", "Pool", "Flatten"))
    return pooling and bool(weighted) and "Norm" in type(weighted[-1]).__name__


def unwrap(model: torch.nn.Module) -> torch.nn.Module:
    """The model inside DataParallel or torch.compile, wrappers that prevent copying and tracing."""
    if isinstance(model, torch.nn.DataParallel | torch.nn.parallel.DistributedDataParallel):
        return unwrap(model.module)
    inner = getattr(model, "_orig_mod", None)
    return unwrap(inner) if isinstance(inner, torch.nn.Module) else model
