"""Seats by highest averages, district by district, for lists that run alone or together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral

import numpy as np

from isv_xai.elections.ballots import Counts
from isv_xai.elections.names import find_list
from isv_xai.errors import IsvError, did_you_mean
from isv_xai.games.blackbox import Coalitions
from isv_xai.games.players import as_names, first_appearances
from isv_xai.games.worths import as_number
from isv_xai.tables.reading import fold

DIVISOR_STEPS = {"dhondt": 1, "sainte-lague": 2}  # the divisors are 1, 1 + step, 1 + 2·step, ...
# Together these keep every product of votes and a divisor within int64.
MAX_VOTES = 10**13
MAX_DISTRICT_SEATS = 10**5


@dataclass(frozen=True, eq=False)
class Election:
    """Build with `Election.from_votes` or `read_votes`. The lists' order breaks the last ties."""

    districts: tuple[str, ...]
    lists: tuple[str, ...]
    votes: Counts  # (districts, lists)
    seats: Counts  # (districts,)
    source: str = "The election"  # where the lists are named, for messages
    other_votes: int = 0  # for lists lumped together as "others": they count towards thresholds only

    @classmethod
    def from_votes(cls, votes: Mapping[str, Mapping[str, int]], seats: Mapping[str, int]) -> "Election":
        """From {district: {list: votes}} and {district: seats}."""
        if odd := [name for name in (*votes, *seats) if name not in votes or name not in seats]:
            raise IsvError(f"District {odd[0]!r} has only votes or only seats. Give both.")
        for district, cast in votes.items():
            for count in (seats[district], *cast.values()):
                if not isinstance(count, Integral) or count < 0:
                    raise IsvError(
                        f"District {district!r} has the count {count!r}. Give a whole number from 0."
                    )
            if seats[district] > MAX_DISTRICT_SEATS or sum(map(int, cast.values())) > MAX_VOTES:
                raise IsvError(
                    f"District {district!r} is past the limit of {MAX_DISTRICT_SEATS:,} seats "
                    f"or {MAX_VOTES:,} votes. Check its counts."
                )
        lists = first_appearances(list(cast) for cast in votes.values())
        table = np.array([[cast.get(name, 0) for name in lists] for cast in votes.values()], dtype=np.int64)
        return cls(tuple(votes), lists, table, np.array([seats[name] for name in votes], dtype=np.int64))

    def find(self, names: Iterable[str]) -> list[int]:
        return [find_list(name, self.lists, self.source) for name in as_names(names)]


@dataclass(frozen=True)
class Rules:
    """How votes become seats. Thresholds are percentages of all the votes in the table."""

    method: str = "dhondt"  # or "sainte-lague"
    threshold: float = 0
    coalition_threshold: float | None = None  # for joint lists and `alliances`; by default `threshold`
    exempt: Sequence[str] = ()  # lists that need pass no threshold
    alliances: Sequence[str] = ()  # lists that are coalitions already

    def __post_init__(self) -> None:
        spelling = fold(str(self.method)).replace("'", "").replace("\u2019", "").replace(" ", "")
        method = next((name for name in DIVISOR_STEPS if name.replace("-", "") == spelling), None)
        if method is None:
            hint = did_you_mean(str(self.method), DIVISOR_STEPS) or " Choose dhondt or sainte-lague."
            raise IsvError(f"method={self.method!r} is unknown.{hint}")
        object.__setattr__(self, "method", method)
        for name, percent in (("threshold", self.threshold), ("coalition_threshold", self.joint_threshold)):
            number = as_number(percent)
            if number is None or not 0 <= number <= 100:
                raise IsvError(f"{name}={percent!r} is not a percentage. Pass 0 to 100, such as 5 for 5%.")

    @property
    def joint_threshold(self) -> float:
        return self.threshold if self.coalition_threshold is None else self.coalition_threshold


def seats_won(election: Election, rules: Rules | None = None) -> dict[str, int]:
    """Each list's seats when all run alone."""
    seats = joint_seats(election, np.eye(len(election.lists), dtype=bool), rules or Rules())
    return dict(zip(election.lists, seats.tolist(), strict=True))


def joint_seats(election: Election, joined: Coalitions, rules: Rules) -> Counts:
    """For each row of `joined`, the seats of one list with those lists' votes, while the rest run alone."""
    running = _pass_threshold(election, np.eye(len(election.lists), dtype=bool), rules)
    rivals, admitted = ~joined & running, _pass_threshold(election, joined, rules)
    listed_earlier = np.arange(len(election.lists)) < joined.argmax(axis=1)[:, None]
    total = np.zeros(len(joined), dtype=np.int64)
    for district, votes, seats in zip(election.districts, election.votes, election.seats, strict=True):
        if seats and not (votes * running).any():
            raise IsvError(
                f"No list in district {district!r} passes the threshold. Lower it, or exempt a list."
            )
        own = (joined @ votes) * admitted
        total += _highest_averages(own, rivals * votes, listed_earlier, seats, DIVISOR_STEPS[rules.method])
    return total


def _pass_threshold(election: Election, joined: Coalitions, rules: Rules) -> Coalitions:
    national = election.votes.sum(axis=0)
    alone, together = (
        -(-Fraction(str(percent)) * (int(national.sum()) + election.other_votes) // 100)
        for percent in (rules.threshold, rules.joint_threshold)
    )
    is_joint = (joined.sum(axis=1) > 1) | joined[:, election.find(rules.alliances)].any(axis=1)
    all_exempt = ~np.delete(joined, election.find(rules.exempt), axis=1).any(axis=1)
    passed: Coalitions = all_exempt | (joined @ national >= np.where(is_joint, together, alone))
    return passed


def _highest_averages(own: Counts, rivals: Counts, earlier: Coalitions, seats: int, step: int) -> Counts:
    """The seats that each of `own` wins against its row of rivals.

    A list wins t seats if at most `seats − t` rival averages beat its t-th. Those are counted by a
    division in integers, and t is found by bisection. Equal averages go to the list with more votes.
    """
    votes = np.maximum(own, 1)[:, None]
    loses_ties = (rivals < votes) | ((rivals == votes) & ~earlier)
    low, high = np.zeros_like(own), np.where(own > 0, seats, 0)
    while (low < high).any():
        wanted = (low + high + 1) // 2
        divisor = 1 + step * (wanted[:, None] - 1)
        last_divisor_ahead = (rivals * divisor - loses_ties) // votes
        ahead = np.maximum((last_divisor_ahead - 1) // step + 1, 0).sum(axis=1)
        wins = wanted + ahead <= seats
        low, high = np.where(wins, wanted, low), np.where(wins, high, wanted - 1)
    return low
