"""Electoral coalitions: a set of parties is worth the seats that its joint list would win."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import numpy as np

from isv_xai.elections.districts import Election, Rules, joint_seats, seats_won
from isv_xai.errors import IsvError
from isv_xai.games import Game, Verdict, core_is_empty, explain_rounding, in_core, is_convex
from isv_xai.games.game import from_worths, worths_of
from isv_xai.games.players import as_names
from isv_xai.games.worths import Worths, additive

MAX_PARTIES = 16
MAX_SURVEYED = 12


@dataclass(frozen=True)
class Coalition:
    """How a joint list's seats are divided among its parties."""

    alone: dict[str, int]  # each party's seats when every list runs alone
    shapley: dict[str, Fraction]
    seats: dict[str, int]
    convex: Verdict
    in_core: Verdict
    core_empty: bool

    @property
    def together(self) -> int:
        return sum(self.seats.values())

    @property
    def gain(self) -> int:
        return self.together - sum(self.alone.values())


def coalition_game(election: Election, parties: Iterable[str], rules: Rules | None = None) -> Game:
    """The game among `parties`, whose order breaks ties. Lists outside a coalition run alone."""
    names = as_names(parties)
    columns = election.find(names)
    if not 1 <= len(names) <= MAX_PARTIES:
        raise IsvError(f"A coalition has 1 to {MAX_PARTIES} parties, not {len(names)}. Name that many.")
    for later, column in enumerate(columns):
        if (first := columns.index(column)) != later:
            raise IsvError(f"{names[first]!r} and {names[later]!r} are the same list. Name it once.")
    joined = np.zeros((1 << len(names), len(election.lists)), dtype=bool)
    joined[:, columns] = np.arange(len(joined))[:, None] >> np.arange(len(names)) & 1
    return from_worths(names, Worths(joint_seats(election, joined, rules or Rules())))


def coalition(election: Election, parties: Iterable[str], rules: Rules | None = None) -> Coalition:
    """Divide the seats of the parties' joint list by the indivisible Shapley value."""
    return _divide(coalition_game(election, parties, rules))


def survey(
    election: Election, parties: Iterable[str] | None = None, rules: Rules | None = None
) -> list[Coalition]:
    """Every coalition of two or more `parties`, the largest gain first, then the fewest members.

    By default the parties are the lists that win a seat alone.
    """
    if parties is None:
        parties = [name for name, seats in seats_won(election, rules).items() if seats]
    names = as_names(parties)
    if not 2 <= len(names) <= MAX_SURVEYED:
        raise IsvError(
            f"A survey takes 2 to {MAX_SURVEYED} parties, not {len(names)}. Choose with --parties."
        )
    game = coalition_game(election, names, rules)
    groups = (group for size in range(2, game.n + 1) for group in combinations(range(game.n), size))
    return sorted((_divide(_among(game, group)) for group in groups), key=lambda result: -result.gain)


def _among(game: Game, group: Sequence[int]) -> Game:
    masks = additive([1 << player for player in group])
    return from_worths([game.players[player] for player in group], Worths(worths_of(game).numerators[masks]))


def _divide(game: Game) -> Coalition:
    rounded = explain_rounding(game)
    seats = {name: rounding.seats for name, rounding in rounded.items()}
    stable = in_core(game, seats)
    return Coalition(
        alone={name: int(game.value([name])) for name in game.players},
        shapley={name: Fraction(rounding.shapley) for name, rounding in rounded.items()},
        seats=seats,
        convex=is_convex(game),
        in_core=stable,
        core_empty=not stable and core_is_empty(game),
    )
