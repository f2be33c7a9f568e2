"""Whatever a caller passes as a model, with how its input is made and what its classes are called."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from isv_xai.errors import IsvError, first_line
from isv_xai.images.preprocessing import Preprocessing
from isv_xai.images.recipes import from_recipe
from isv_xai.images.transforms import from_transform
from isv_xai.models.checkpoints import load_weights
from isv_xai.models.classes import Classes
from isv_xai.models.families import (
    ModelInfo,
    TextEncoder,
    assumed_preprocessing,
    model_files,
    transformers_models,
)
from isv_xai.models.families.two_towers import has_two_towers, split_towers
from isv_xai.models.layers import ending, input_channels, unwrap
from isv_xai.models.networks import own_copy
from isv_xai.models.weight_files import read_weights


@dataclass(frozen=True)
class Classifier:
    """The caller's model, loaded, with all that is known of its input and its output."""

    name: str
    model: Callable[..., Any]
    preprocessing: Preprocessing
    classes: Classes
    output: str
    ending: str | None  # the kind of output that its last layer suggests
    headless: bool  # it returns features
    texts: TextEncoder | None


def load_classifier(
    model: Any, weights: Any, preprocess: Any, classes: Classes | None, output: str, threads: int | None
) -> Classifier:
    """Load a model from a name, a file or an object. What the caller states overrides what it says."""
    # A processor for images and texts is both the preprocessing and the tokenizer.
    tokenizer = getattr(preprocess, "tokenizer", None)
    preprocess = getattr(preprocess, "image_processor", preprocess)
    with_processor = preprocess is None or isinstance(preprocess, Mapping)
    # Building a model draws random weights first, which must not move the caller's random stream.
    with torch.random.fork_rng(devices=[]):
        if isinstance(model, str | os.PathLike):
            info = _by_name(os.fspath(model), weights, with_processor, threads)
        else:
            info = _from_object(model, weights, with_processor)
    if isinstance(info.model, torch.nn.Module) and has_two_towers(info.model):
        info = split_towers(info, tokenizer)
    return Classifier(
        info.name,
        info.model,
        _preprocessing(info, preprocess),
        classes or info.classes,
        info.output if output == "auto" else output,
        ending(info.model),
        info.headless,
        info.texts,
    )


def _by_name(name: str, weights: Any, with_processor: bool, threads: int | None) -> ModelInfo:
    if weights is not None and not isinstance(weights, str | os.PathLike):
        raise IsvError(f"weights={weights} goes with a model object. By name, pass torchvision:NAME.WEIGHTS.")
    # Path.is_file would raise on a name that is too long.
    if os.path.isfile(name) or name.lower().endswith(model_files.SUFFIXES):  # noqa: PTH113
        if weights is not None:
            raise IsvError(f"The model {name} is a file, so it takes no weights=. Name an architecture.")
        return model_files.load(name, threads)
    tensors = None if weights is None else read_weights(weights)
    if name.startswith("torchvision:"):
        from isv_xai.models.families import torchvision_models

        return torchvision_models.load(name, tensors)
    saved = os.path.isfile(Path(name, "config.json"))  # noqa: PTH113
    if saved or ("/" in name and not name.startswith(("timm/", "hf-hub:", "hf_hub:"))):
        if not saved and (name.count("/") > 1 or name[0] in "./~"):
            raise IsvError(f"The model {name} is not a folder with a config.json. Check the path.")
        return transformers_models.load(name, tensors, with_processor=with_processor)
    from isv_xai.models.families import timm_models

    return timm_models.load(name, tensors)


def _from_object(model: Any, weights: Any, with_processor: bool) -> ModelInfo:
    if isinstance(model, type) or not callable(model):
        what = f"the class {model.__name__}" if isinstance(model, type) else f"a {type(model).__name__}"
        raise IsvError(f"The model is {what}. Pass a name, an nn.Module, or a function on numpy batches.")
    model = unwrap(model) if isinstance(model, torch.nn.Module) else model
    name = getattr(model, "__name__", type(model).__name__)
    if hasattr(weights, "transforms"):
        from isv_xai.models.families import torchvision_models

        return torchvision_models.with_published(model, weights, f"{name} with {weights}")
    if not isinstance(model, torch.nn.Module):
        if weights is not None:
            raise IsvError("A function has nowhere to load weights=. Pass a model name or an nn.Module.")
        return ModelInfo(model, name)
    if weights is not None:
        model = _with_weights(model, weights, name)
    info = _describe(model, with_processor)
    if info is None:
        return ModelInfo(model, name)
    return info if weights is None else replace(info, guess=assumed_preprocessing(info.name))


def _with_weights(model: torch.nn.Module, file: Any, name: str) -> torch.nn.Module:
    weights = read_weights(file)
    try:
        own = own_copy(model)
    except Exception as error:
        raise IsvError(
            f"The model cannot be copied to take weights= ({first_line(error)}). Load them into it yourself."
        ) from error
    try:
        load_weights(own, weights, name)
    except IsvError:
        if not _is_of_transformers(model):
            raise
        load_weights(own, transformers_models.rename_keys(own, weights, name), name)
    return own


def _is_of_transformers(model: torch.nn.Module) -> bool:
    libraries = [kind.__module__.partition(".")[0] for kind in type(model).__mro__]
    return "transformers" in libraries and hasattr(model, "config")


def _describe(model: torch.nn.Module, with_processor: bool) -> ModelInfo | None:
    if _is_of_transformers(model):
        return transformers_models.describe(model, with_processor=with_processor)
    if isinstance(getattr(model, "pretrained_cfg", None), dict):
        from isv_xai.models.families import timm_models

        return timm_models.describe(model)
    if type(model).__module__.partition(".")[0] == "torchvision":
        from isv_xai.models.families import torchvision_models

        return torchvision_models.describe(model)
    return None


def _preprocessing(info: ModelInfo, given: Any) -> Preprocessing:
    own, channels = info.preprocess, info.channels or input_channels(info.model)
    if callable(given):
        return replace(from_transform(given, channels), always=True)
    if given is not None and isinstance(own, Mapping):
        return from_recipe({**own, **given}, channels)
    if given or (given is not None and own is None):
        if own is not None and not {"mean", "std"} <= given.keys():
            raise IsvError("preprocess= replaces this model's image processor, so it must give mean and std.")
        return from_recipe(given, channels)
    if own is None:
        guess = "The model does not say how its input is made, so pixels in 0–1, not resized, are assumed"
        return replace(from_recipe({}, channels), guess=guess, known=False)
    preprocessing = from_transform(own, channels) if callable(own) else from_recipe(own, channels)
    return replace(preprocessing, guess=info.guess if given is None else None)
