"""Objects with owners: give each object to one of its owners, in fair numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

from isv_xai.errors import IsvError
from isv_xai.games.forms import Dividends
from isv_xai.games.game import Game
from isv_xai.games.players import Members, Player, as_names, check_players, first_appearances, to_group
from isv_xai.games.quotas import split_quotas
from isv_xai.games.shapley import values_from_dividends


def allocate(owners: Mapping[Any, Any], players: Iterable[Player] | None = None) -> dict[Any, Player]:
    """Give each object to one of its owners, so that the counts are the indivisible Shapley value.

    Args:
        owners: `{object: its owners}`. The objects are of equal worth.
        players: The players, in the order that breaks ties. Default: that of first appearance.

    Returns:
        `{object: who gets it}`.

    Example:
        >>> from isv_xai.games import allocate
        >>> allocate({"antler": ["a", "b"], "pelt": ["b"]})
        {'antler': 'a', 'pelt': 'b'}
    """
    from isv_xai.games.flow import hold_fairly  # scipy is slow to import

    if isinstance(owners, Mapping) and not owners:
        return {}
    names, piles, given = _piles(owners, players)
    holdings = hold_fairly(given, split_quotas(values_from_dividends(given)))
    objects = (thing for pile in piles.values() for thing in pile)
    winners = dict(zip(objects, holdings.owner.repeat(holdings.held).tolist(), strict=True))
    return {thing: names[winners[thing]] for thing in owners}


def ownership_game(owners: Mapping[Any, Any]) -> Game:
    """The game in which a coalition is worth the objects that nobody outside it owns."""
    names, _, given = _piles(owners, None)
    return Game(names, given)


def _piles(
    owners: Mapping[Any, Any], players: Iterable[Player] | None
) -> tuple[tuple[Player, ...], dict[Members, list[Any]], Dividends]:
    """The players, the objects of each set of owners, and the counts of those objects as dividends."""
    if not isinstance(owners, Mapping):
        raise IsvError("Owners are a mapping. Pass one such as {'antler': ['a', 'b'], 'pelt': ['b']}.")
    named = {thing: () if listed is None else as_names(listed) for thing, listed in owners.items()}
    for thing, listed in named.items():
        if not listed:
            raise IsvError(f"The object {thing!r} has no owner. Name at least one, or leave it out.")
    names = first_appearances(named.values()) if players is None else check_players(players)
    positions = {name: position for position, name in enumerate(names)}
    piles: dict[Members, list[Any]] = {}
    for thing, listed in named.items():
        piles.setdefault(to_group(list(dict.fromkeys(listed)), positions), []).append(thing)
    return names, piles, Dividends(len(names), list(piles), [len(pile) for pile in piles.values()])
