"""Users' text and numbers, as figures, pages and tables show them."""

import math
from typing import Any

from isv_xai.common.wording import counted
from isv_xai.figures.data import FigureData
from isv_xai.games.blackbox import Floats
from isv_xai.games.selector import PAPER

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for matplotlib: `$` is only a dollar


def one_line(text: str, width: int | None = None) -> str:
    """Without line breaks or control characters, which SVG cannot hold, and cut to `width`."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return line if width is None or len(line) <= width else line[: width - 1].rstrip() + "…"


def headline(result: FigureData, width: int | None = None) -> str:
    return f"{one_line(result.label, width)} ({result.worded(result.score)})"


def kind_of_target(result: FigureData) -> str:
    """Such as "class 3", "output 0" or "detection"."""
    kind = one_line(str(result.settings.get("target", "score" if result.quantity == "score" else "class")))
    return {"class": f"class {result.target}", "score": f"output {result.target}"}.get(kind, kind)


def how_picked(result: FigureData) -> str:
    rule = ", the paper's rule" if result.selector == PAPER else ""
    return f"{counted(result.k, 'pick')}, spread α = {result.alpha:g}{rule}"


def decimal_places(numbers: Floats) -> int:
    """Enough to give the largest number three digits."""
    return min(max(2 - math.floor(math.log10(abs(numbers).max() or 1)), 0), 12)
