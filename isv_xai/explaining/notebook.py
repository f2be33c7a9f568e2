"""In a notebook, the figure of the picks so far, redrawn in place until the call ends."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from time import monotonic
from typing import Any

from isv_xai.result.explanation import Explanation

Viewer = Callable[[Callable[[], list[Explanation]]], object]  # it may decline to ask for the results

QUIET_SECONDS = 1  # a quicker call shows nothing
SHARE = 0.04  # of the call's time so far; while the figures have taken more, rounds are skipped
DPI = 90


@contextmanager
def live_figure() -> Iterator[Viewer | None]:
    """None outside a notebook."""
    ipython: Any = sys.modules.get("IPython")
    if not hasattr(getattr(ipython, "get_ipython", lambda: None)(), "kernel"):
        yield None
        return
    start, taken, handle = monotonic(), 0.0, None

    def show(results: Callable[[], list[Explanation]]) -> None:
        nonlocal taken, handle
        if (now := monotonic()) - start < max(QUIET_SECONDS, taken / SHARE):
            return
        from isv_xai.figures.panels import draw

        result, file = results()[0], BytesIO()
        figure = draw(result, "picks")
        figure.supxlabel(f"So far, after {result.evaluations:,} evaluations")
        with warnings.catch_warnings(action="ignore"):  # about missing glyphs, which the final figure gives
            figure.savefig(file, format="png", dpi=DPI, bbox_inches="tight")
        picture = ipython.display.Image(file.getvalue())
        if handle is None:
            handle = ipython.display.display(picture, display_id=True)
        else:
            handle.update(picture)
        taken += monotonic() - now

    try:
        yield show
    finally:
        if handle is not None:
            handle.update({"text/plain": ""}, raw=True)
