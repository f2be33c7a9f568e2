"""Showing the explanation so far: to `on_update`, or in a notebook as a figure redrawn in place."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from io import BytesIO
from time import monotonic
from typing import Any

from isv_xai.explaining.config import Config
from isv_xai.result.explanation import Explanation
from isv_xai.targets.parsing import read_targets

Viewer = Callable[[Callable[[], list[Explanation]]], object]  # it may decline to ask for the results

QUIET_SECONDS = 1  # a quicker call shows nothing
SHARE = 0.04  # of the call's time so far; while the figures have taken more, rounds are skipped
DPI = 90


def as_asked(results: list[Explanation], config: Config) -> Any:
    """The results as the caller gets them: a list only for a list of targets."""
    return results if read_targets(config.target)[1] else results[0]


def showing_updates(config: Config) -> AbstractContextManager[Viewer | None]:
    """Yield what shows the results after each round; None if nobody looks."""
    if (callback := config.on_update) is None:
        return _live_figure()
    return nullcontext((lambda results: callback(as_asked(results(), config))) if callback else None)


@contextmanager
def _live_figure() -> Iterator[Viewer | None]:
    """Yield a viewer that draws in the notebook, or None outside one."""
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
        figure.supxlabel(f"So far, after {result.evaluations:,} evaluations", y=0, va="top")
        with warnings.catch_warnings(action="ignore"):  # about missing glyphs, which the final figure gives
            figure.savefig(file, format="png", dpi=DPI, bbox_inches="tight")
        image = ipython.display.Image(file.getvalue())
        if handle is None:
            handle = ipython.display.display(image, display_id=True)
        else:
            handle.update(image)
        taken += monotonic() - now

    try:
        yield show
    finally:
        if handle is not None:
            handle.update({"text/plain": ""}, raw=True)
