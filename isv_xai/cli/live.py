"""What stderr shows during one explanation: what was understood, and on a terminal the picks so far."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic
from typing import TYPE_CHECKING, Any

from isv_xai.cli.output import printable

if TYPE_CHECKING:
    from isv_xai.result.explanation import Explanation

MAX_SHOWN = 30  # picks


@contextmanager
def stating_first() -> Iterator[None]:
    """Print the library's line on what it understood, and only then the warnings that came before it."""
    logger, show = logging.getLogger("isv_xai"), warnings.showwarning
    held: list[tuple[Any, ...]] = []

    def release() -> None:
        warnings.showwarning = show
        while held:
            show(*held.pop(0))

    def state(record: logging.LogRecord) -> bool:
        print(printable(record.getMessage()), file=sys.stderr)
        release()
        return False

    with ExitStack() as undo:
        undo.callback(release)
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeFilter, state)
        warnings.showwarning = lambda *warning, **_: held.append(warning)
        logger.setLevel(logging.INFO)
        logger.addFilter(state)
        yield


@contextmanager
def live_progress(time_limit: float | None) -> Iterator[dict[str, Any]]:
    """Yields the explainer's `progress` and `on_update`; neither if stderr is no terminal."""
    if not sys.stderr.isatty():
        yield {}
        return
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress import Progress
    from rich.text import Text

    console, start = Console(stderr=True), None
    bar = Progress(console=console)
    task = bar.add_task("Explaining", total=None)

    def report(done: int, total: int) -> None:
        nonlocal start
        start = start or monotonic()
        by_time = (monotonic() - start) / time_limit if time_limit else 0
        bar.update(task, completed=max(done / total, by_time), total=1)

    with Live(bar, console=console, transient=True, redirect_stdout=False, refresh_per_second=4) as live:
        yield {"progress": report, "on_update": lambda result: live.update(Group(Text(so_far(result)), bar))}


def so_far(result: "Explanation") -> str:
    firm = set(result.firm)
    picks = " ".join(f"{region}{'' if region in firm else '?'}" for region in result.regions[:MAX_SHOWN])
    return (
        f"{printable(result.label)}, after {result.evaluations:,} evaluations: "
        f"{len(firm)} of {result.k} picks are firm\nRegions: {picks}{' …' * (result.k > MAX_SHOWN)}"
    )
