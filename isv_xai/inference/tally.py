"""Which path the evaluations really took."""

from dataclasses import dataclass

PAIRED_SHARE = 0.25  # an estimator repeats fewer of a rough batch than this precisely, to measure the drift


@dataclass
class Tally:
    rough: int = 0
    last_rough: int = 0  # the size of the latest rough batch
    precise_since: int = 0
    failure: str | None = None  # what ended the rough path, if it was not the estimator

    def add_rough(self, count: int) -> None:
        self.rough, self.last_rough, self.precise_since = self.rough + count, count, 0

    @property
    def left_rough(self) -> bool:
        repeats = max(PAIRED_SHARE * self.last_rough, 1) if self.rough else 0
        return self.failure is not None or self.precise_since > repeats

    def note(self, name: str) -> str | None:
        if not self.left_rough or not (self.rough or self.failure):
            return None
        return f"{name} was left after {self.rough:,} evaluations: {self.failure or 'it was too noisy'}"
