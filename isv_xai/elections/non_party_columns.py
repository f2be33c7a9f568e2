"""Columns and answers whose numbers show that they may be no party, whatever their language."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np

from isv_xai.elections.ballots import Ballots, Counts

ODDS = 50  # how unlikely a coincidence must be before it is mentioned
MAX_SPOILT = 1.06  # ballots cast, over valid votes
LOWEST_TURNOUT, HIGH_TURNOUT = 0.2, 0.8
TURNOUT_SPREAD = 2  # the highest district's turnout, over the lowest
CENSUS_SPREAD = 1.15  # the same for the electorate's share of the population
YEARS = range(1901, 2100)
MAX_COLUMNS = 300


def suspect_columns(
    votes: Mapping[str, Sequence[int]], statistics: Mapping[str, Sequence[int]]
) -> dict[str, str]:
    """The columns that may be no list, each with the reason, judged by their counts in each district.

    `statistics` are columns that are known to be no lists. They may still show which of the others are.
    """
    columns = {name: np.array(counts, dtype=np.int64) for name, counts in votes.items() if any(counts)}
    if len(columns) > MAX_COLUMNS:
        return {}
    suspects = dict(_serial_numbers(columns))
    columns = {name: counts for name, counts in columns.items() if name not in suspects}
    known = {name: np.array(counts, dtype=np.int64) for name, counts in statistics.items()}
    sums = {
        name: parts for name, own in (columns | known).items() if (parts := _summands(name, own, columns))
    }
    for name, parts in sums.items():
        if name in columns:
            whole = len(parts) == len(columns) - 1
            span = f"{parts[0]!r} {'and' if len(parts) == 2 else 'to'} {parts[-1]!r}"
            suspects[name] = f"is the sum of {'the others' if whole else span}"
    # The valid votes are the longest sum of lists alone. What is outside it was not cast for a list.
    plain = [name for name, parts in sums.items() if not sums.keys() & parts]
    if valid := max(plain, key=lambda name: len(sums[name]), default=None):
        own = (columns | known)[valid]
        outside = [name for name in columns if name not in (*sums[valid], *suspects)]
        smaller = [name for name in outside if (columns[name] < own).any()]
        if (
            len(smaller) + 1 < len(sums[valid])
            or 2 * sum(columns[name].sum() for name in smaller) < own.sum()
        ):
            return suspects | dict.fromkeys(outside, f"is no part of the total {valid!r}")
    return (
        dict(_voter_counts({name: own for name, own in columns.items() if name not in suspects})) | suspects
    )


def _serial_numbers(columns: dict[str, Counts]) -> Iterator[tuple[str, str]]:
    """Years and districts' numbers, beside columns that vary as votes do."""
    steps = {name: set(np.diff(own).tolist()) for name, own in columns.items()}
    if sum(bool(step - {0, 1}) for step in steps.values()) > 1:
        for name, own in columns.items():
            if steps[name] == {0} and (len(own) > 3 or own[0] in YEARS):
                yield name, "is the same in every district"
            elif steps[name] == {1} and (len(own) > 3 or own[0] == 1):
                yield name, "counts up by one"


def _summands(name: str, own: Counts, columns: dict[str, Counts]) -> list[str]:
    """Two or more neighbouring columns that add up to `own` in every district, beyond coincidence."""
    others = [other for other in columns if other != name]
    running = list(accumulate((int(columns[other].sum()) for other in others), initial=0))
    ends = {total: end for end, total in enumerate(running)}
    for start, before in enumerate(running):
        parts = others[start : ends.get(before + int(own.sum()), start)]
        if len(parts) > 1 and (own == sum(columns[part] for part in parts)).all():
            tries = 1 if len(parts) == len(others) else len(others) ** 2
            if _odds_against_chance(own, np.array([columns[part] for part in parts])) >= ODDS * tries:
                return parts
    return []


def _odds_against_chance(total: Counts, parts: Counts) -> int:
    """Roughly, one in how many tables has this sum by accident. Round figures add up more easily."""
    unit = int(np.gcd.reduce(parts, axis=None))
    return math.prod(max(count // unit, 1) for count in set(total[:50].tolist()))


def _voter_counts(columns: dict[str, Counts]) -> Iterator[tuple[str, str]]:
    """Population, electorate and ballots cast: in every district they cover all smaller columns together."""
    names = sorted(columns, key=lambda name: -int(columns[name].sum()))
    for place in reversed(range(len(names) - 2)):
        above, (own, *below) = ([columns[name] for name in part] for part in (names[:place], names[place:]))
        if _counts_voters(own, above, below):
            reason = "is at least the lists' votes together in every district, like a count of voters"
            yield from ((name, reason) for name in names[: place + 1])
            return


def _counts_voters(own: Counts, above: list[Counts], below: list[Counts]) -> bool:
    """Whether `own` bounds the columns below it more steadily than a strong party would."""
    cast = np.sum(below, axis=0)
    if (own < cast).any() or not own.all() or any((larger < own).any() for larger in above):
        return False
    turnout = cast / own
    if len(own) == 1:  # one district shows no steadiness, and a narrow majority is common
        return bool(not above and len(below) > 2 and LOWEST_TURNOUT <= turnout[0] <= HIGH_TURNOUT)
    if turnout.min() * MAX_SPOILT >= 1:
        return True
    steady = turnout.min() >= max(LOWEST_TURNOUT, turnout.max() / TURNOUT_SPREAD)
    in_step = all((own / larger).max() <= (own / larger).min() * CENSUS_SPREAD for larger in above)
    return bool(steady and (not above or (in_step and len(below) > 2 and turnout.min() >= 1 / 2)))


def suspect_answers(ballots: Ballots) -> dict[str, str]:
    """The answers that may be no party, each with the reason, judged by how voters combine them."""
    marks, counts, voters = ballots.approvals, ballots.counts, ballots.voters
    several = marks.sum(axis=1) > 1
    approvals, combined = counts @ marks, counts[several] @ marks[several]
    lone = (approvals > 0) & (combined == 0)
    # Where few kinds of ballot occur, a party that stands apart is nothing odd.
    mixing = several.sum() > 2 and lone.sum() <= min(2, (combined > 0).sum() // 2)
    suspects = {}
    for name, own, apart in zip(ballots.candidates, approvals.tolist(), lone.tolist(), strict=True):
        is_sum = apart and len(counts) > 2 and own in (voters - own, voters + ballots.empty - own)
        if is_sum and _odds_against_chance(np.array([own]), counts) >= ODDS:
            suspects[name] = "has as many voters as all other answers together, like a total"
        elif apart and mixing and (1 - counts[several].sum() / (voters - own)) ** own < 1 / ODDS**2:
            suspects[name] = "is never approved together with another answer, like 'none of these'"
        elif own == voters >= 20 and len(counts) > 4:
            suspects[name] = "is on every ballot"
    return suspects
