"""Columns and answers that are no parties. Titles like "Qa" stand for a language that we do not know."""

import warnings

import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.elections import Rules, read_ballots, read_votes, seats_won

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning")

LISTS = {"Oak": (4107, 1311, 2950), "Elm": (2633, 3820, 1204), "Ash": (915, 2177, 3061)}
VALID = (7655, 7308, 7215)
MIXED = "count,approved\n40,Oak\n25,Oak;Elm\n15,Elm;Ash\n12,Ash;Oak\n"


@pytest.fixture
def votes(tmp_path):
    def save(columns, long=False):
        if long:
            lines = ["district,seats,party,votes"]
            lines += [f"d{i},4,{name},{own[i]}" for i in range(3) for name, own in columns.items()]
        else:
            lines = [",".join(["district,seats", *columns])]
            lines += [",".join([f"d{i},4", *(str(own[i]) for own in columns.values())]) for i in range(3)]
        (tmp_path / "votes.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "votes.csv"

    return save


@pytest.fixture
def ballots(tmp_path):
    def read(text, **options):
        (tmp_path / "ballots.csv").write_text(text, encoding="utf-8")
        return read_ballots(tmp_path / "ballots.csv", **options)

    return read


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("counts", "reason"),
    [
        (VALID, "is the sum of the others"),
        ((7790, 7401, 7333), "like a count of voters"),
        ((12040, 10377, 13002), "like a count of voters"),
        ((2019, 2019, 2019), "is the same in every district"),
        ((1, 2, 3), "counts up by one"),
    ],
)
def test_the_numbers_give_a_column_away(votes, long, counts, reason):
    path = votes(LISTS | {"Qa": counts}, long)
    with pytest.warns(IsvWarning, match=f"'Qa' .*{reason}.*--ignore"):
        read_votes(path)
    assert read_votes(path, ignore=["Qa"]).lists == tuple(LISTS)


def test_what_lies_outside_the_valid_votes_is_named(votes):
    with pytest.warns(IsvWarning, match="'Qa' is no part of the total 'valid votes'"):
        read_votes(votes(LISTS | {"Qa": (135, 93, 118), "valid votes": VALID}))


def test_population_and_electorate_are_both_named(votes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_votes(votes({"Qa": (15100, 13210, 16020), "Qb": (12040, 10377, 13002)} | LISTS))
    assert [str(warning.message).split("'")[1] for warning in caught] == ["Qa", "Qb"]


@pytest.mark.parametrize("title", ["Electors 2019", "Votos en blanco", "Ungültige Stimmen", "Non-voters"])
def test_a_familiar_statistic_is_left_out(votes, title):
    with pytest.warns(IsvWarning, match=f"'{title}' is taken for no party"):
        assert read_votes(votes(LISTS | {title: (3000, 2500, 2800)})).lists == tuple(LISTS)


def test_others_win_no_seats_but_raise_the_threshold(votes):
    # Ash has 27.7% of the lists' votes, and 19.9% with the others'.
    rules = Rules(threshold=20)
    assert seats_won(read_votes(votes(LISTS)), rules) == {"Oak": 6, "Elm": 3, "Ash": 3}
    with pytest.warns(IsvWarning, match="'Sonstige' counts towards thresholds"):
        election = read_votes(votes(LISTS | {"Sonstige": (3000, 2900, 2800)}))
    assert seats_won(election, rules) == {"Oak": 7, "Elm": 5, "Ash": 0}


@pytest.mark.parametrize("name", ["Freie Wähler", "Die PARTEI", "Razem", "List 2", "Total Change"])
def test_a_party_may_have_such_a_word_in_its_name(votes, name):
    assert read_votes(votes(LISTS | {name: (300, 2500, 80)})).lists == (*LISTS, name)


def test_a_strong_party_is_cleared_by_the_valid_votes(votes):
    strong = LISTS | {"Fir": (9000, 9500, 8800), "valid votes": (16655, 16808, 16015)}
    assert read_votes(votes(strong)).lists == (*LISTS, "Fir")


@pytest.mark.parametrize("answer", ["None", "N/A", "-", "none of the above", "keine Angabe", "Ninguno"])
def test_a_voter_who_names_nobody_casts_an_empty_ballot(ballots, answer):
    with pytest.warns(IsvWarning, match=f"'{answer}' is taken for no party"):
        found = ballots(f"{MIXED}30,{answer}\n")
    assert (found.candidates, found.voters, found.empty) == (tuple(LISTS), 92, 30)


@pytest.mark.parametrize(
    ("row", "message"),
    [("30,Qa", "'Qa' is never approved together"), ("92,Qa", "like a total"), ("3,NA", "'NA' is counted")],
)
def test_a_doubtful_answer_is_named_and_can_be_ignored(ballots, row, message):
    with pytest.warns(IsvWarning, match=message):
        assert len(ballots(MIXED + row).candidates) == 4
    assert ballots(MIXED + row, ignore=[row[-2:]]).candidates == tuple(LISTS)


def test_ignoring_what_is_not_there_is_refused(ballots):
    with pytest.raises(IsvError, match=r"no column or answer 'Oka' to ignore\. Did you mean 'Oak'"):
        ballots(MIXED, ignore=["Oka"])
