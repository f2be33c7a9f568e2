"""On a terminal: how far an explanation is, and its picks as they settle."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING, Any

from isv_xai.cli.output import printable

if TYPE_CHECKING:
    from isv_xai.result.explanation import Explanation

MOST_SHOWN = 30  # picks


@contextmanager
def following(time_limit: float | None) -> Iterator[dict[str, Any]]:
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
    picks = " ".join(f"{region}{'' if region in firm else '?'}" for region in result.regions[:MOST_SHOWN])
    return (
        f"{printable(result.label)}, after {result.evaluations:,} evaluations: "
        f"{len(firm)} of {result.k} picks are firm\nRegions: {picks}{' …' * (result.k > MOST_SHOWN)}"
    )
