"""Objects with owners: give each object to one of its owners, in fair numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

from isv_xai.errors import IsvError
from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game
from isv_xai.games.players import Group, Player, as_names, check_players, first_appearances, to_group
from isv_xai.games.quotas import split_quotas
from isv_xai.games.shapley import values_from_dividends


def allocate(owners: Mapping[Any, Any], players: Iterable[Player] | None = None) -> dict[Any, Player]:
    """From {object: its owners} to {object: who gets it}; the counts are the indivisible Shapley value.

    The objects are of equal worth. `players` sets the order that breaks ties; by default it is that of
    first appearance.
    """
    from isv_xai.games.flow import hold_fairly  # scipy is slow to import

    if isinstance(owners, Mapping) and not owners:
        return {}
    names, piles = _piles(owners, players)
    given = _dividends(names, piles)
    holdings = hold_fairly(given, split_quotas(values_from_dividends(given)))
    objects = (thing for pile in piles.values() for thing in pile)
    winners = dict(zip(objects, holdings.owner.repeat(holdings.held).tolist(), strict=True))
    return {thing: names[winners[thing]] for thing in owners}


def ownership_game(owners: Mapping[Any, Any]) -> Game:
    """The game in which a coalition is worth the objects that nobody outside it owns."""
    names, piles = _piles(owners, None)
    return Game(names, _dividends(names, piles))


def _dividends(names: tuple[Player, ...], piles: dict[Group, list[Any]]) -> Dividends:
    return Dividends(len(names), list(piles), [len(pile) for pile in piles.values()])


def _piles(
    owners: Mapping[Any, Any], players: Iterable[Player] | None
) -> tuple[tuple[Player, ...], dict[Group, list[Any]]]:
    """The players, and the objects of each set of owners."""
    if not isinstance(owners, Mapping):
        raise IsvError("Owners are a mapping. Pass one such as {'antler': ['a', 'b'], 'pelt': ['b']}.")
    named = {thing: () if listed is None else as_names(listed) for thing, listed in owners.items()}
    for thing, listed in named.items():
        if not listed:
            raise IsvError(f"The object {thing!r} has no owner. Name at least one, or leave it out.")
    names = first_appearances(named.values()) if players is None else check_players(players)
    positions = {name: position for position, name in enumerate(names)}
    piles: dict[Group, list[Any]] = {}
    for thing, listed in named.items():
        piles.setdefault(to_group(list(dict.fromkeys(listed)), positions), []).append(thing)
    return names, piles
