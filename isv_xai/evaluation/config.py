"""A study's settings in a TOML file. The keys are the arguments of `evaluate`."""

import tomllib
from typing import Any

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, did_you_mean, first_line
from isv_xai.tables.reading import read_text
from isv_xai.targets.parsing import from_text

DEFAULT_OUT = "runs/study"
_TEXT = ("images", "encoding", "out", "model", "weights", "labels", "output", "baseline", "fit", "estimator")
_NAMES = ("backend", "device", "scheduler", "selector", "until")
_COUNTS = ("limit", "k", "draws", "segments", "budget", "orders", "seed", "threads", "workers")
KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(_TEXT + _NAMES, ((str,), "text in quotes")),
    **dict.fromkeys(_COUNTS, ((int,), "a whole number")),
    **dict.fromkeys(("tolerance", "time_limit", "wait"), ((int, float), "a number")),
    **dict.fromkeys(("target", "head"), ((str, int), "text in quotes, or a whole number")),
    "preprocess": ((dict,), "a table such as { mean = 0.5, std = 0.5 }"),
    "alpha": ((int, float, list), "a number or a list of numbers"),
}


def read_config(path: PathLike) -> dict[str, Any]:
    """The settings in a TOML file, as keyword arguments for `evaluate`."""
    try:
        settings = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:  # also a number too long, or lists nested too deep
        raise IsvError(
            f'{path} is not TOML: {first_line(error)}. Write lines such as k = 10 and model = "resnet18".'
        ) from error
    for key, value in settings.items():
        if key not in KEYS:
            hint = did_you_mean(key, KEYS) or f" The keys are {', '.join(sorted(KEYS))}."
            raise IsvError(f"{path}: the key {key!r} is unknown.{hint}")
        kinds, description = KEYS[key]
        if type(value) not in kinds:
            raise IsvError(f"{path}: {key} = {value!r} is not allowed. Give {description}.")
    if isinstance(settings.get("target"), str):
        settings["target"] = from_text(settings["target"])
    return settings
