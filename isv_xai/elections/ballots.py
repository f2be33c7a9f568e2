"""Approval ballots, counted by the set of candidates they approve."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.errors import IsvError
from isv_xai.games.players import as_names, braces, check_players, first_appearances, to_group
from isv_xai.tables.cells import MAX_COUNT

Counts = NDArray[np.int64]
Tally = Counter[tuple[str, ...]]  # the voters who approve each set of names
MAX_SEATS = 10**6


@dataclass(frozen=True, eq=False)
class Ballots:
    """Approval ballots. Build them with `Ballots.from_approvals` or `read_ballots`.

    Attributes:
        candidates: The parties' names. Their order breaks ties.
        approvals: Who is approved on each distinct ballot, shape (ballots, candidates).
        counts: How many voters cast each distinct ballot.
        empty: How many ballots approve nobody, and so count for nothing.
    """

    candidates: tuple[str, ...]
    approvals: NDArray[np.bool_]
    counts: Counts
    empty: int

    @classmethod
    def from_approvals(
        cls, approvals: Mapping[Any, int] | Iterable[Any], candidates: Iterable[str] | None = None
    ) -> "Ballots":
        """Build ballots from the names that voters approve.

        Args:
            approvals: `{approved names: voters}`, or one collection of names for each voter.
            candidates: All the names, in order. By default, those approved, as they first appear.

        Returns:
            The ballots, with equal ones counted together.

        Example:
            >>> Ballots.from_approvals([["Oak"], ["Oak", "Elm"], []]).voters
            2
        """
        pairs = approvals.items() if isinstance(approvals, Mapping) else ((names, 1) for names in approvals)
        cast = [(list(dict.fromkeys(as_names(names))), count) for names, count in pairs]
        for approved, count in cast:
            if not isinstance(count, Integral) or count < 0:
                raise IsvError(f"{count!r} voters approve {braces(approved)}. Give a whole number from 0.")
        if not any(approved and count for approved, count in cast):
            raise IsvError("No ballot approves anyone, so there is nothing to go by. Check the ballots.")
        names = first_appearances(a for a, _ in cast) if candidates is None else check_players(candidates)
        positions = {name: position for position, name in enumerate(names)}
        tally = Counter[tuple[int, ...]]()
        for approved, count in cast:
            tally[to_group(approved, positions)] += int(count)
        empty = tally.pop((), 0)
        tally = +tally  # drops the ballots that nobody cast
        if tally.total() > MAX_COUNT:
            raise IsvError(f"{tally.total():,} voters are past the limit of {MAX_COUNT:,}. Check the counts.")
        marks = np.zeros((len(tally), len(names)), dtype=bool)
        for row, group in enumerate(tally):
            marks[row, list(group)] = True
        return cls(names, marks, np.array(list(tally.values()), dtype=np.int64), empty)

    @property
    def voters(self) -> int:
        """The number of voters who approve somebody."""
        return int(self.counts.sum())


def check_seats(seats: int, most: int = MAX_SEATS) -> int:
    if isinstance(seats, bool) or not isinstance(seats, Integral) or not 1 <= seats <= most:
        raise IsvError(f"seats={seats!r} is not a number of seats. Pass a whole number from 1 to {most:,}.")
    return int(seats)


def representatives(ballots: Ballots, seats: Mapping[str, int]) -> Counts:
    """For each distinct ballot, the seats held by the candidates it approves."""
    to_group(list(seats), {name: position for position, name in enumerate(ballots.candidates)})
    for name, count in seats.items():
        if not isinstance(count, Integral) or count < 0:
            raise IsvError(f"{name!r} has {count!r} seats. Give a whole number from 0.")
    check_seats(sum(seats.values()))
    won = np.array([seats.get(name, 0) for name in ballots.candidates], dtype=np.int64)
    return ballots.approvals.astype(np.int64) @ won
