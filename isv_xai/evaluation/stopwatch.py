"""Where a study's time goes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter

STAGES = ("explaining", "measuring", "clustering", "reporting")


class Stopwatch:
    """Seconds by stage. Time in a stage inside another counts for the inner one alone."""

    def __init__(self, earlier: Mapping[str, float] | None = None) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0) | dict(earlier or {})

    @contextmanager
    def on(self, stage: str) -> Iterator[None]:
        start, counted = perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[stage] += perf_counter() - start - (sum(self.seconds.values()) - counted)


def duration(seconds: float) -> str:
    """A rough length of time, in the largest unit of which there are at least two."""
    units = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("seconds", 1))
    amount = max(seconds / size, 2)
    return f"{amount:,.0f} {unit}" if amount >= 10 or size <= 60 else f"{amount:.1f} {unit}"
