"""What a library knows about one of its models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from isv_xai.errors import IsvError, first_line
from isv_xai.games.blackbox import Floats
from isv_xai.models.classes import Classes

Texts = Callable[[Sequence[str]], Floats]  # embeds them beside the pictures, as CLIP does


@dataclass(frozen=True)
class Described:
    model: Callable[..., Any]
    name: str
    preprocess: Mapping[str, Any] | Callable[..., Any] | None = None
    guess: str | None = None  # why that preprocessing may not be the one it was trained with
    classes: Classes = field(default_factory=Classes)
    output: str = "auto"
    headless: bool = False  # it returns features
    channels: int | None = None  # of its input, where its layers do not tell
    texts: Texts | None = None


def download_failed(name: str, error: Exception) -> IsvError:
    return IsvError(
        f"The weights of {name} could not be downloaded ({first_line(error)}). "
        "Check the name and the network, or pass a checkpoint with weights=."
    )


def own_weights(name: str) -> str:
    return f"A weights file does not say how images were prepared, so the preprocessing of {name} is assumed"
