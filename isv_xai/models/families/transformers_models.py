"""Hugging Face transformers classifiers: "owner/name", a saved folder, or the objects.

Only JSON and safetensors files are ever fetched or read, so a repository cannot run code here.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from safetensors.torch import load_file

from isv_xai.errors import IsvError, first_line
from isv_xai.models.checkpoints import check_no_misfits, head_size, matched
from isv_xai.models.families.described import Described, download_failed, own_weights
from isv_xai.models.families.imagenet import with_wordnet_ids
from isv_xai.models.weight_files import Weights

OUTPUTS = {"multi_label_classification": "multilabel", "regression": "score"}  # by problem_type


def load(name: str, weights: Weights | None, *, with_processor: bool) -> Described:
    try:
        import transformers
    except ImportError as error:
        raise IsvError(f"{name} needs the transformers extra. Run: pip install transformers") from error
    with _loading(name):
        config_file = _fetch(name, "config.json")
        if config_file is None:
            raise IsvError(f"{name} has no config.json. Pass a model that save_pretrained wrote.")
        config = _config(name, json.loads(config_file.read_bytes()))
        found = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING[type(config)]
        choices = found if isinstance(found, tuple) else (found,)
        kind = next((c for c in choices if c.__name__ in (config.architectures or ())), choices[0])
        if weights is not None:
            skeleton = kind(config)
            weights = matched(weights, skeleton.state_dict())
            if (classes := head_size(weights, skeleton)) and classes != config.num_labels:
                config.num_labels = classes
        model, report = kind.from_pretrained(
            None,
            config=config,
            state_dict=_safetensors(name) if weights is None else weights,
            output_loading_info=True,
        )
    check_no_misfits(sorted(report["missing_keys"]), "lack", f"a classifier made of {name}")
    described = replace(describe(model, with_processor=False), name=name)
    if with_processor and (processor := _timm_processor(model) or _processor(name)) is not None:
        return replace(described, preprocess=processor, guess=None if weights is None else own_weights(name))
    return described


def describe(model: Any, *, with_processor: bool) -> Described:
    config, source = model.config, model.name_or_path
    names = [str(config.id2label.get(index, index)) for index in range(config.num_labels)]
    try:
        processor = (
            (_timm_processor(model) or (_processor(source) if source else None)) if with_processor else None
        )
    except IsvError as error:
        raise IsvError(
            f"The image processor of {source} cannot be loaded. Pass it as preprocess=."
        ) from error
    return Described(
        model,
        source or type(model).__name__,
        processor,
        classes=with_wordnet_ids(names),
        output=OUTPUTS.get(config.problem_type, "auto"),
    )


def renamed(model: Any, weights: Weights, name: str) -> Weights:
    """transformers 5 gives some layers other names in files than in memory. Only its loader knows them."""
    with _loading(name):
        loaded, report = type(model).from_pretrained(
            None,
            config=model.config,
            state_dict=matched(weights, model.state_dict()),
            output_loading_info=True,
        )
    check_no_misfits(sorted(report["missing_keys"]), "lack", name)
    check_no_misfits(sorted(report["unexpected_keys"]), "also hold", name)
    return dict(loaded.state_dict())


def _timm_processor(model: Any) -> Any:
    """A wrapped timm model keeps its preprocessing in its configuration, and has no processor file."""
    if not hasattr(model, "timm_model"):
        return None
    from transformers import TimmWrapperImageProcessor

    recipe = getattr(model.config, "pretrained_cfg", None) or model.timm_model.pretrained_cfg
    return TimmWrapperImageProcessor(recipe, model.config.architecture)


def _config(name: str, entries: dict[str, Any]) -> Any:
    import transformers

    kind = entries.get("model_type")
    if kind not in transformers.CONFIG_MAPPING or "quantization_config" in entries:
        raise IsvError(
            f"{name} is not a plain transformers model, and a repository's own code is never run. "
            "Load it yourself and pass the object; for a timm model, name it hf-hub:OWNER/NAME."
        )
    # A configuration can name attention kernels on the hub, which would be downloaded and run.
    entries = {key: value for key, value in entries.items() if not key.endswith("_implementation")}
    config = transformers.CONFIG_MAPPING[kind].from_dict(entries, attn_implementation="eager")
    if type(config) not in transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING:
        raise IsvError(f"{name} is a {kind} model, not an image classifier. Name one that is.")
    return config


def _safetensors(name: str) -> Weights:
    files = [_fetch(name, "model.safetensors")]
    if files[0] is None and (index := _fetch(name, "model.safetensors.index.json")):
        shards = set(json.loads(index.read_bytes())["weight_map"].values())
        files = [_fetch(name, Path(shard).name) for shard in sorted(shards)]
    weights: Weights = {}
    for file in files:
        if file is None:
            raise IsvError(
                f"{name} has no safetensors weights, and pickles are never loaded. "
                "Convert them, or load the model yourself and pass the object."
            )
        weights |= load_file(file)
    return weights


def _processor(name: str) -> Any:
    from transformers import AutoImageProcessor

    with _loading(name):
        file = _fetch(name, "preprocessor_config.json") or _fetch(name, "processor_config.json")
        if file is None:
            return None
        return AutoImageProcessor.from_pretrained(file.parent, trust_remote_code=False, local_files_only=True)


def _fetch(name: str, filename: str) -> Path | None:
    """One file of a folder or a repository, or None if it has no such file."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

    if Path(name).is_dir():
        return file if (file := Path(name, filename)).is_file() else None
    try:
        return Path(hf_hub_download(name, filename))
    except Exception as error:
        if isinstance(error, EntryNotFoundError) and not isinstance(error, LocalEntryNotFoundError):
            return None
        raise download_failed(name, error) from error


@contextmanager
def _loading(name: str) -> Iterator[None]:
    """One line for any failure, and none of the library's own reports and bars."""
    from transformers.utils import logging

    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except IsvError:
        raise
    except Exception as error:
        raise IsvError(
            f"{name} could not be loaded ({first_line(error)}). Load it yourself and pass the object, "
            "with its image processor as preprocess=."
        ) from error
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
