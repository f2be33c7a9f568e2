"""What the commands that run a model share in reading their flags."""

import json
import re
from typing import Any

import typer

from isv_xai.errors import IsvError

INTERRUPTED = 130  # the exit status after Ctrl-C


def option(metavar: str, help: str, *names: str) -> Any:
    """A flag whose default is the library's, and so is stated in its help."""
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def read_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """With the flags that spell more than a text or a number turned into the library's arguments."""
    from isv_xai.targets.parsing import from_text

    readers = {"preprocess": _read_preprocess, "head": _read_head, "target": from_text}
    return flags | {name: read(flags[name]) for name, read in readers.items() if name in flags}


def _read_head(text: str) -> int | str:
    return int(text) if re.fullmatch("-?[0-9]{1,9}", text) else text


def _read_preprocess(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        example = """'{"mean": 0.5, "std": 0.5}'"""
        raise IsvError(f"--preprocess is not JSON ({error}). Write it like {example}.") from error
