"""What the commands that run a model share in reading their flags."""

import json
from typing import Any

import typer

from isv_xai.errors import IsvError

INTERRUPTED = 130  # the exit status after Ctrl-C


def option(metavar: str, help: str, *names: str) -> Any:
    """A flag whose default is the library's, and so is stated in its help."""
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def read_preprocess(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        example = """'{"mean": 0.5, "std": 0.5}'"""
        raise IsvError(f"--preprocess is not JSON ({error}). Write it like {example}.") from error
