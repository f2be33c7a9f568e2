"""What the package raises and warns."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class IsvError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class IsvWarning(UserWarning):
    """A result was produced, but the caller should know something about it."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during sampling. `partial` is the result of the evaluations already paid for."""

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.partial,)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that lists near names; empty if none is near."""
    spelling = {candidate.casefold(): candidate for candidate in known}
    near = get_close_matches(name.casefold(), spelling, n=3, cutoff=0.6)
    return f" Did you mean {', '.join(repr(spelling[match]) for match in near)}?" if near else ""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
