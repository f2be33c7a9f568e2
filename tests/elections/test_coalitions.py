from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from isv_xai import IsvError
from isv_xai.elections import Election, Rules, coalition, coalition_game, seats_won, survey
from tests.games import brute

LISTS = ["a", "b", "c", "d"]
# Few and small counts, so that averages often tie.
DISTRICT = st.tuples(st.integers(0, 9), st.lists(st.integers(0, 12), min_size=4, max_size=4).filter(any))


def one_seat_at_a_time(votes, seats, step):
    won = dict.fromkeys(votes, 0)
    for _ in range(seats):
        won[max(votes, key=lambda name: (Fraction(votes[name], 1 + step * won[name]), votes[name]))] += 1
    return won


def single(votes, seats):
    return Election.from_votes({"all": votes}, {"all": seats})


@given(st.lists(DISTRICT, min_size=1, max_size=3), st.sampled_from([("dhondt", 1), ("Sainte-Laguë", 2)]))
def test_a_coalition_is_worth_the_seats_of_its_merged_list(districts, method):
    votes = {i: dict(zip(LISTS, cast, strict=True)) for i, (_, cast) in enumerate(districts)}
    election = Election.from_votes(votes, {i: seats for i, (seats, _) in enumerate(districts)})
    game = coalition_game(election, ["d", "a", "c"], Rules(method[0]))
    for joined in brute.subsets("acd")[1:]:
        truth = 0
        for (seats, _), cast in zip(districts, votes.values(), strict=True):
            merged = {p: n for p, n in cast.items() if p not in joined or p == min(joined)}
            merged[min(joined)] = sum(cast[p] for p in joined)
            truth += one_seat_at_a_time(merged, seats, method[1])[min(joined)]
        assert game.value(joined) == truth


def test_sainte_lague_is_kinder_to_small_lists():
    election = single({"a": 530, "b": 240, "c": 230}, 7)
    assert seats_won(election) == {"a": 4, "b": 2, "c": 1}
    assert seats_won(election, Rules("sainte-lague")) == {"a": 3, "b": 2, "c": 2}


def test_thresholds_admit_a_list_that_just_reaches_them_or_is_exempt():
    election = single({"big": 900, "edge": 51, "small": 49}, 1000)
    assert seats_won(election, Rules(threshold=5.1)) == {"big": 947, "edge": 53, "small": 0}
    assert seats_won(election, Rules(threshold=5.2, exempt=["small"])) == {"big": 949, "edge": 0, "small": 51}
    assert seats_won(election, Rules(coalition_threshold=8, alliances=["edge"]))["edge"] == 0


def test_a_joint_list_faces_the_coalition_threshold_unless_all_its_members_are_exempt():
    election = single({"big": 93, "x": 4, "y": 3}, 100)

    def together(**rules):
        return coalition(election, ["x", "y"], Rules(threshold=5, **rules)).together

    assert together() == 7
    assert together(coalition_threshold=8) == 0
    assert together(coalition_threshold=8, exempt=["x"]) == 0
    assert together(coalition_threshold=8, exempt=["x", "y"]) == 7


def test_the_survey_holds_every_coalition_of_the_winners_by_gain():
    election = single({"a": 470, "b": 190, "c": 180, "d": 150, "tiny": 10}, 7)
    ranking = survey(election)
    assert {frozenset(result.seats) for result in ranking} == {s for s in brute.subsets(LISTS) if len(s) > 1}
    assert [result.gain for result in ranking] == sorted((result.gain for result in ranking), reverse=True)
    assert all(result == coalition(election, list(result.seats)) for result in ranking)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda e: coalition(e, ["Red Star", "Blu Sea"]), "'Blu Sea' is unknown. Did you mean 'Blue Sea'"),
        (lambda e: coalition(e, ["red"]), "could be 'Red Star' or 'Red Moon'"),
        (lambda e: coalition(e, ["BS", "blue"]), "the same list"),
        (lambda e: coalition(e, []), "1 to 16 parties"),
        (lambda e: survey(e, ["BS"]), "2 to 12 parties"),
        (lambda e: seats_won(e, Rules(threshold=60)), "No list in district 'all' passes"),
        (lambda e: seats_won(e, Rules(exempt=["Green"])), "'Green' is unknown"),
        (lambda e: Rules(threshold=float("nan")), "not a percentage"),
        (lambda e: Rules("hare"), "dhondt or sainte-lague"),
        (lambda e: single({"a": -1}, 1), "count -1"),
        (lambda e: Election.from_votes({"x": {"a": 1}}, {"y": 1}), "only votes or only seats"),
    ],
)
def test_bad_requests_are_refused(attempt, message):
    with pytest.raises(IsvError, match=message):
        attempt(single({"Red Star": 5, "Red Moon": 4, "Blue Sea": 3}, 3))
