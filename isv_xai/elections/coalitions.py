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
    """How a joint list's seats are divided among its parties.

    Attributes:
        alone: Each party's seats when every list runs alone.
        shapley: Each party's exact Shapley value.
        seats: Each party's seats by the indivisible Shapley value.
        convex: Whether the game is convex.
        in_core: Whether no group of the parties would win more on its own than `seats` gives it.
        core_empty: Whether some group would do better on its own under every division.
    """

    alone: dict[str, int]
    shapley: dict[str, Fraction]
    seats: dict[str, int]
    convex: Verdict
    in_core: Verdict
    core_empty: bool

    @property
    def together(self) -> int:
        """The seats that the joint list wins."""
        return sum(self.seats.values())

    @property
    def gain(self) -> int:
        """The joint list's seats, less those that its parties win alone."""
        return self.together - sum(self.alone.values())


def coalition_game(election: Election, parties: Iterable[str], rules: Rules | None = None) -> Game:
    """The game in which parties are worth the seats of their joint list, while the other lists run alone.

    Args:
        election: The votes and seats of each district.
        parties: The lists that join, at most 16. Their order breaks ties.
        rules: The divisor method and thresholds. By default D'Hondt, with no threshold.

    Returns:
        A game among `parties`.
    """
    names = as_names(parties)
    columns = election.find(names)
    if not 1 <= len(names) <= MAX_PARTIES:
        raise IsvError(f"A coalition has 1 to {MAX_PARTIES} parties, not {len(names)}. Name that many.")
    for later, column in enumerate(columns):
        if (first := columns.index(column)) != later:
            raise IsvError(f"{names[first]!r} and {names[later]!r} are the same list. Name it once.")
    joined = np.zeros((1 << len(names), len(election.lists)), dtype=bool)
    # Bit i of a row's number says whether party i joins.
    joined[:, columns] = (np.arange(len(joined))[:, None] >> np.arange(len(names))) & 1
    return from_worths(names, Worths(joint_seats(election, joined, rules or Rules())))


def coalition(election: Election, parties: Iterable[str], rules: Rules | None = None) -> Coalition:
    """Divide the seats of a joint list among its parties by the indivisible Shapley value.

    Args:
        election: The votes and seats of each district.
        parties: The lists that join, at most 16. Their order breaks ties.
        rules: The divisor method and thresholds. By default D'Hondt, with no threshold.

    Returns:
        The division, with each party's seats alone and whether the division is stable.

    Example:
        >>> from isv_xai.elections import Election
        >>> election = Election.from_votes({"North": {"Oak": 70, "Elm": 16, "Ash": 14}}, {"North": 4})
        >>> coalition(election, ["Elm", "Ash"]).gain
        1
    """
    return _divide(coalition_game(election, parties, rules))


def survey(
    election: Election, parties: Iterable[str] | None = None, rules: Rules | None = None
) -> list[Coalition]:
    """Divide the seats of every coalition of two or more parties.

    Args:
        election: The votes and seats of each district.
        parties: The lists to combine, at most 12. By default, those that win a seat alone.
        rules: The divisor method and thresholds. By default D'Hondt, with no threshold.

    Returns:
        The coalitions, the largest gain first, then the fewest members.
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
