from collections import Counter
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isv_xai import IsvError
from isv_xai.elections import Ballots, apportion, ejr_plus, largest_remainders, pav, pav_score, proportional
from tests.games import brute

PARTIES = ["a", "b", "c", "d"]
CAST = st.dictionaries(st.frozensets(st.sampled_from(PARTIES), min_size=1), st.integers(1, 9), min_size=1)


def score(cast, seats):
    return sum(n * sum(Fraction(1, r + 1) for r in range(sum(seats[p] for p in s))) for s, n in cast.items())


@given(CAST, st.integers(1, 30))
def test_seats_are_the_indivisible_value_of_the_voters_game(cast, seats):
    voters = sum(cast.values())
    v = {
        t: Fraction(seats * sum(n for s, n in cast.items() if s <= t), voters) for t in brute.subsets(PARTIES)
    }
    ballots = Ballots.from_approvals(cast | {(): 5}, PARTIES)
    assert apportion(ballots, seats) == brute.indivisible(PARTIES, v)


@pytest.mark.slow
@given(CAST, st.integers(1, 7))
def test_pav_finds_the_best_score_of_all_committees(cast, seats):
    ballots = Ballots.from_approvals(cast, PARTIES)
    best = max(score(cast, Counter(committee)) for committee in combinations_with_replacement(PARTIES, seats))
    won = pav(ballots, seats)
    assert (sum(won.values()), score(cast, won)) == (seats, best)
    assert pav_score(ballots, won) == pytest.approx(float(best))
    assert ejr_plus(ballots, won)


def test_pav_recovers_from_a_bad_first_guess(monkeypatch):
    monkeypatch.setattr(proportional, "_greedy", lambda ballots, seats: np.array([0, 0, seats]))
    assert pav(Ballots.from_approvals({"a": 50, "b": 30, "c": 20}), 40) == {"a": 20, "b": 12, "c": 8}


@given(CAST, st.lists(st.sampled_from(PARTIES), min_size=1, max_size=8))
def test_ejr_plus_matches_its_definition(cast, committee):
    seats, voters = Counter(committee), sum(cast.values())
    wronged = {
        party
        for party in PARTIES
        for q in range(1, len(committee) + 1)
        if sum(n for s, n in cast.items() if party in s and sum(seats[p] for p in s) < q)
        >= Fraction(q * voters, len(committee))
    }
    verdict = ejr_plus(Ballots.from_approvals(cast, PARTIES), seats)
    assert bool(verdict) == (not wronged)
    assert verdict or verdict.coalition[0] in wronged


def test_largest_remainders_can_leave_a_third_of_the_voters_without_a_seat():
    ballots = Ballots.from_approvals([("a", "b", "c"), ("a", "b", "c"), ("d", "e")])
    assert list(largest_remainders(ballots, 3).values()) == [1, 1, 1, 0, 0]
    assert not ejr_plus(ballots, largest_remainders(ballots, 3))
    assert ejr_plus(ballots, apportion(ballots, 3))


def test_only_candidates_with_approvals_count_towards_the_limit():
    names = [f"p{i}" for i in range(30)]
    assert apportion(Ballots.from_approvals({"p3": 2, "p7": 1}, names), 4)["p3"] == 3
    with pytest.raises(IsvError, match=r"30 candidates.*estimators\.divide"):
        apportion(Ballots.from_approvals(names), 7)


@pytest.mark.parametrize("seats", [0, -1, 2.5, True, 10**7])
def test_seats_must_be_a_count(seats):
    with pytest.raises(IsvError, match="not a number of seats"):
        apportion(Ballots.from_approvals(["a"]), seats)
