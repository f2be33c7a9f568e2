"""Which players form one piece of evidence: Markov clustering (van Dongen, 2000) of their synergies."""

import numpy as np

from isv_xai.games.blackbox import Floats, Integers
from isv_xai.games.selector import Attribution, clearly_positive

# Estimated synergies are blended with what is usual for pairs that touch, or do not. At this relative error
# of the values the two count alike; exact synergies stand alone.
EVEN_ERROR = 0.085
LEAST_JOINT = 0.05  # of its value; a player that holds less jointly with others stands alone
FAR_CLEAR = 3  # standard errors, before a synergy links players that do not touch; such pairs are many
INFLATION = 1.6  # higher gives smaller pieces
MOST_CLUSTERED = 400  # the strongest players; the work grows with the cube, so the rest only join in
MOST_ROUNDS = 100
LEAST_SHARE = 0.025  # of the evidence; a smaller piece joins the one that it works with most


def group(attribution: Attribution) -> list[Integers]:
    """The players that carry evidence, each in one group."""
    players = np.flatnonzero(clearly_positive(attribution.values, attribution.errors))
    if not len(players):
        return []
    players = players[np.argsort(-attribution.values[players], kind="stable")]
    links = _links(attribution, players)
    labels = np.arange(len(players))
    labels[:MOST_CLUSTERED] = _sinks(links[:MOST_CLUSTERED, :MOST_CLUSTERED])
    labels = _merge_small(labels, links, attribution.values[players])
    return [players[labels == label] for label in np.unique(labels)]


def _links(attribution: Attribution, players: Integers) -> Floats:
    values, among = attribution.values[players], np.ix_(players, players)
    links = attribution.matrix[among] * ~np.eye(len(players), dtype=bool)
    if attribution.touching is not None and attribution.touching[among].any():
        usual = np.outer(values, values) * attribution.touching[among]
        usual *= np.maximum(links, 0).sum() / usual.sum()
        if attribution.matrix_error is not None:
            links *= attribution.touching[among] | (links > FAR_CLEAR * attribution.matrix_error[among])
        variance = np.mean(np.square(attribution.errors)) / np.mean(attribution.values**2)
        links += variance / (variance + EVEN_ERROR**2) * (usual - links)
    links = np.maximum(links, 0)
    joint = links.sum(axis=1) >= LEAST_JOINT * values
    return np.asarray(links * np.outer(joint, joint))


def _sinks(links: Floats) -> Integers:
    """Where each player's flow ends, as it spreads along the links and its stronger currents are favoured."""
    flow = links + np.diag(np.where(links.any(axis=1), links.sum(axis=1), 1))
    flow /= flow.sum(axis=1, keepdims=True)
    for _ in range(MOST_ROUNDS):
        before, flow = flow, (flow @ flow) ** INFLATION
        flow /= flow.sum(axis=1, keepdims=True)
        flow[flow < 1e-30] = 0  # subnormal numbers are slow
        if np.abs(flow - before).max() < 1e-6:
            break
    # Equal partners share their flow for ever, so the first of them stands for all.
    return np.asarray((flow >= flow.max(axis=1, keepdims=True) / 2).argmax(axis=1))


def _merge_small(labels: Integers, links: Floats, values: Floats) -> Integers:
    shares = np.bincount(labels, values, len(labels)) / values.sum()
    open_ = (shares > 0) & (shares < LEAST_SHARE)
    while open_.any():
        small = int(np.where(open_, shares, np.inf).argmin())
        inside = labels == small
        pull = np.bincount(labels, links[inside].sum(axis=0) * ~inside)
        open_[small] = False
        if pull.any():
            labels[inside] = host = int(pull.argmax())
            shares[host] += shares[small]
            open_[host] &= shares[host] < LEAST_SHARE
    return labels
