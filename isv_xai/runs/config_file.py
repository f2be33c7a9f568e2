"""A run's settings in a TOML file."""

import tomllib
from collections.abc import Mapping
from typing import Any

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, did_you_mean, first_line
from isv_xai.explaining.config import options_of
from isv_xai.tables.reading import read_text

Keys = Mapping[str, tuple[type, ...]]  # the types that each key may have
RUN_KEYS: Keys = {
    **{name: option.types for name, option in options_of().items() if option.types},
    **dict.fromkeys(("images", "encoding", "out", "scheduler"), (str,)),
    **dict.fromkeys(("limit", "workers"), (int,)),
    "wait": (int, float),
}
TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a decimal number",
    bool: "true or false",
    list: "a list",
    dict: "a table such as { mean = 0.5, std = 0.5 }",
}


def read_settings(path: PathLike, keys: Keys) -> dict[str, Any]:
    """The settings in a TOML file, as keyword arguments. A key that is not among `keys` is an error."""
    try:
        settings = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:  # also a number too long, or lists nested too deep
        raise IsvError(
            f'{path} is not TOML: {first_line(error)}. Write lines such as k = 10 and model = "resnet18".'
        ) from error
    options = options_of()
    for key, value in settings.items():
        if key not in keys:
            hint = did_you_mean(key, keys) or f" The keys are {', '.join(sorted(keys))}."
            raise IsvError(f"{path}: the key {key!r} is unknown.{hint}")
        if type(value) not in keys[key]:
            allowed = " or ".join(TYPE_NAMES[kind] for kind in keys[key])
            raise IsvError(f"{path}: {key} = {value!r} is not allowed. Give {allowed}.")
        if isinstance(value, str) and key in options and (parse := options[key].parse):
            settings[key] = parse(value)
    return settings
