from fractions import Fraction

import pytest

from isv_xai import elections
from isv_xai.elections import Rules, coalition, coalition_game, read_ballots, read_votes, seats_won

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning")

CANDIDATES = [
    *("Gluckstein", "Laguiller", "Besancenot", "Hue", "Taubira", "Jospin", "Chevenement", "Mamere"),
    *("Lepage", "Bayrou", "Saint-Josse", "Boutin", "Madelin", "Chirac", "Megret", "LePen"),
]
POLISH_LAW = Rules(threshold=5, coalition_threshold=8, exempt=["MN"], alliances=["KO"])


@pytest.fixture(scope="module")
def france(data):
    return read_ballots(sorted((data / "elections/france2002").glob("*.cat")))


@pytest.fixture(params=["tidy", "as published"])
def poland(request, data):
    def read(year):
        folder = data / f"elections/poland{year}"
        if request.param == "tidy":
            return read_votes(folder / f"sejm_{year}.csv")
        return read_votes(next(folder.glob("wyniki*")), next(folder.glob("okregi*")))

    return read


def seats_of(election, names, rules):
    won = list(seats_won(election, rules).values())
    return [won[column] for column in election.find(names)]


def test_france_2002(france):
    seats = elections.apportion(france, 100)
    assert (france.voters, france.empty) == (2554, 43)
    assert [seats[name] for name in CANDIDATES] == [1, 5, 5, 3, 5, 15, 10, 9, 5, 10, 2, 2, 7, 14, 2, 5]
    assert elections.ejr_plus(france, seats)


def test_france_2002_under_pav(france):
    seats = elections.pav(france, 100)
    assert [seats[name] for name in CANDIDATES] == [0, 3, 2, 0, 1, 30, 10, 8, 1, 14, 0, 0, 2, 25, 0, 4]
    assert elections.pav_score(france, seats) == pytest.approx(9967.059, abs=5e-4)
    swapped = seats | {"Laguiller": 2, "Besancenot": 3}
    assert elections.pav_score(france, swapped) == pytest.approx(9966.889, abs=5e-4)


@pytest.mark.parametrize("rules", [Rules(), POLISH_LAW])
def test_poland_2023(poland, rules):
    election = poland(2023)
    assert seats_of(election, ["PiS", "KO", "TD", "NL", "Konfederacja"], rules) == [194, 157, 65, 26, 18]
    game = coalition_game(election, ["KO", "TD", "NL"], rules)
    assert [game.value(names.split()) for names in ("KO TD", "KO NL", "TD NL")] == [234, 194, 109]
    result = coalition(election, ["KO", "TD", "NL"], rules)
    assert result.shapley == {"KO": 160.5, "TD": 72, "NL": 32.5}
    assert (result.seats, result.together) == ({"KO": 160, "TD": 72, "NL": 33}, 265)
    assert not result.convex and not result.in_core and result.core_empty


@pytest.mark.parametrize("rules", [Rules(), POLISH_LAW])
def test_poland_2019(poland, rules):
    election = poland(2019)
    winners = ["PiS", "KO", "SLD", "PSL", "Konfederacja", "MN"]
    assert seats_of(election, winners, rules) == [235, 134, 49, 30, 11, 1]
    result = coalition(election, ["KO", "PSL", "SLD"], rules)
    assert list(result.shapley.values()) == [whole + Fraction(2, 3) for whole in (137, 37, 57)]
    assert result.seats == {"KO": 138, "PSL": 38, "SLD": 57}
    assert coalition(election, ["SLD", "PSL", "KO"], rules).seats == {"SLD": 58, "PSL": 38, "KO": 137}
