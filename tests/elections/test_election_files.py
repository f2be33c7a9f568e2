from itertools import compress

import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.elections import read_ballots, read_votes
from isv_xai.elections.actual_files import read_actual

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning")

NAMES = "# ALTERNATIVE NAME 1: Ada\n# ALTERNATIVE NAME 2: Bo\n# ALTERNATIVE NAME 3: Cy\n"
TIDY = "district,seats,A,B\n1,3,1200,500\n2,2,0,700\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="input.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def tally(ballots):
    sets = ("+".join(sorted(compress(ballots.candidates, row))) for row in ballots.approvals)
    return dict(zip(sets, ballots.counts.tolist(), strict=True)) | {"": ballots.empty}


@pytest.mark.parametrize(
    "text",
    [
        NAMES + "2: {1,2},3\n1: 3,{1,2}\n1: {},{1,2,3}\n",
        NAMES + "# CATEGORY NAME 1: No\n2: 3, {1, 2}\n1: {1,2},3\n1: {1,2,3},{}\n",
        "count,approved\n2,Ada;Bo\n1,Cy\n1,\n4,Total\n",
        "voter,approved\n1,Ada,Bo\n2,Bo|Ada\n3,Cy\n4,\n",
        "voter,Ada,Bo,Cy\nv1,1,1,0\nv2,x,X,\nv3,no,FALSE,1.0\nv4,0,0,0\n",
        ",Ada,Bo,Cy,count\n0,1,1,0,2\n1,0,0,1,1\n2,0,0,0,1\n",
        "voter,party\n1,Ada\n2,Bo\n3,Cy\n1,Bo\n2,Ada\n4,\n",
        "id,candidate,approved\n1,Ada,1\n1,Bo,1\n2,Ada,x\n2,Bo,x\n2,Cy,\n3,Cy,yes\n4,Cy,no\n",
        "voter,choice 1,choice 2\n1,Ada,Bo\n2,Bo,Ada\n3,Cy,\n4,,\n",
        "party,v1,v2,v3,v4\nAda,1,1,0,0\nBo,1,1,0,0\nCy,0,0,1,0\n",
        "count,approved\n2,\"['Ada', 'Bo']\"\n1,['Cy']\n1,[]\n",
    ],
)
def test_every_ballot_format_reads_the_same(saved, text):
    assert tally(read_ballots(saved(text))) == {"Ada+Bo": 2, "Cy": 1, "": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("approved,Anzahl\nAda,30\nBo,20\n", "'Anzahl' is ignored. If it counts voters"),
        ("email,party\na,Ada\na,Bo\nb,Bo\n", "'email' is ignored. If it tells whose row"),
        ("name,approved\nKim,Ada\nKim,Ada\nJo,Bo\n", "'Kim' has several rows"),
        ("approved\nAda\nBo\nAda und Bo\n", "'Ada und Bo' is read as one name"),
        (",v1,v2,v3\nAda,1,0,1\nBo,1,1,0\n", "rows are read as voters"),
    ],
)
def test_ballots_that_could_be_meant_otherwise_are_pointed_out(saved, text, message):
    with pytest.warns(IsvWarning, match=message):
        read_ballots(saved(text))


def test_files_pool_by_name_not_by_number(saved):
    other = saved("# ALTERNATIVE NAME 1: Cy\n# ALTERNATIVE NAME 2: Ada\n5: 1,2\n", "b.cat")
    with pytest.warns(IsvWarning, match=r"b\.cat does not list \{Bo\}"):
        ballots = read_ballots([saved(NAMES + "2: 1,{2,3}\n1: 3,{1,2}\n", "a.cat"), other])
    assert tally(ballots) == {"Ada": 2, "Cy": 6, "": 0}
    with pytest.raises(IsvError, match="given twice"):
        read_ballots([other, other])


def test_more_than_two_categories_need_a_choice(saved):
    path = saved(NAMES + "2: 1,2,3\n")
    with pytest.raises(IsvError, match=r"line 4: .*--categories"):
        read_ballots(path)
    assert tally(read_ballots(path, categories=2)) == {"Ada+Bo": 2, "": 0}


def test_a_party_whose_name_means_total_keeps_its_votes(saved):
    assert tally(read_ballots(saved("count,approved\n5,KO\n5,Razem\n"))) == {"KO": 5, "Razem": 5, "": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMES + "-2: 1,{2,3}\n", "line 4: .*negative"),
        (NAMES + "2: 1,{2,9}\n", "line 4: candidate 9 is unknown"),
        (NAMES + "2: 1,{1,2}\n", "line 4: candidate 1 is listed twice"),
        (NAMES + "2: 1 2,3\n", "line 4: .*not a ballot"),
        (NAMES + NAMES, "line 4: ALTERNATIVE NAME 1 is given twice"),
        ("# NUMBER VOTERS: 9\n" + NAMES + "2: 1,{2,3}\n", "line 1: the header counts 9 voters"),
        ("# DATA TYPE: soc\n" + NAMES + "2: 1,2,3\n", "line 1: .*'soc'"),
        ("count,approved\n1,Ada\n-2,Bo\n", "line 3: '-2' under 'count' is negative"),
        ("Ada,Bo,age\n1,0,44\n", "line 2: '44' under 'age' is not a mark"),
        ("Ada,Ada\n1,0\n", "line 1: column 2 has no name of its own"),
        ("Ada,Bo\nBo,Cy\n", "line 1: no column holds approvals"),
    ],
)
def test_a_fault_in_the_ballots_is_reported_with_file_and_line(saved, text, message):
    with pytest.raises(IsvError, match=f"input.csv, {message}"):
        read_ballots(saved(text))


def test_an_actual_result_is_scaled_to_the_seats_in_its_own_order(saved):
    ballots = read_ballots(saved("approved\nLePen;Megret\n", "ballots.csv"))
    actual = read_actual(saved("party;share\nMégret;26,5 %\nLe Pen;73,5 %\n"), ballots, 10)
    assert list(actual.items()) == [("Megret", 3), ("LePen", 7)]
    with pytest.raises(IsvError, match="line 2: the party 'Hue' is unknown"):
        read_actual(saved("party,seats\nHue,3\n"), ballots, 10)


@pytest.mark.parametrize(
    "text",
    [
        "Partei;Sitze\nAda;3\nBo;7\nGesamt;10\n",
        "Ada,Bo\n30%,70%\n",
        "district,Ada,Bo\nx,1,5\ny,2,2\nTotal,3,7\n",
        "district,party,seats\nx,Ada,1\nx,Bo,5\ny,Ada,2\ny,Bo,2\n",
        ",Ada,Bo\nvotes,400,600\nseats,3,7\n",
    ],
)
def test_an_actual_result_may_be_wide_or_long(saved, text):
    ballots = read_ballots(saved("approved\nAda;Bo\n", "ballots.csv"))
    assert read_actual(saved(text), ballots, 10) == {"Ada": 3, "Bo": 7}


def test_others_in_an_actual_result_are_left_out(saved):
    ballots = read_ballots(saved("approved\nAda;Bo\n", "ballots.csv"))
    with pytest.warns(IsvWarning, match="'Autres' is taken for no party"):
        assert read_actual(saved("party,votes\nAda,1\nBo,3\nAutres,4\n"), ballots, 4) == {"Ada": 1, "Bo": 3}


def contents(election):
    return election.lists, election.votes.tolist(), election.seats.tolist()


@pytest.mark.parametrize(
    "text",
    [
        TIDY,
        "A;B;SEATS;District\n1.200;500;3;x\n;700;2;y\n",
        'district,town,seats,valid votes,A,A %,B\n1,Ely,3,1700,"1,200",70.6,500\n2,Rye,2,700,-,0,700\n',
        "Wahlkreis,seats,A,B\nOst,3,1200,500\nWest,2,0,700\nTotal,5,1200,1200\n",
        "district,seats,party,votes\nx,3,A,1200\nx,3,B,500\ny,2,B,700\n",
        "Wahlkreis;Sitze;Partei;Stimmen;%\nx;3;A;1200;70,6\n;;B;500;29,4\ny;2;B;700;100\n",
        "district,seats,party,votes,A,B\nx,3,A,1700,1200,500\ny,2,B,700,0,700\n",
        "district,seats,variable,value\nx,3,A,1200\ny,2,A,0\nx,3,B,500\ny,2,B,700\n",
        "district,party,votes\nx,seats,3\nx,A,1200\nx,B,500\ny,seats,2\ny,B,700\n",
        "no,party,x,y\n1,A,1200,\n2,B,500,700\n,seats,3,2\n",
        "x,y,party\n1200,,A\n500,700,B\n3,2,seats\n",
        ",x,y,Total\nseats,3,2,5\nA,1200,0,1200\nB,500,700,1200\n",
    ],
)
def test_every_way_to_write_the_votes_reads_the_same(saved, text):
    assert contents(read_votes(saved(text))) == (("A", "B"), [[1200, 500], [0, 700]], [3, 2])


@pytest.mark.parametrize("seats", ["district,seats\nY,2\nX,3\n", "district,x,y\nseats,3,2\n"])
def test_a_second_file_gives_the_seats_in_either_direction(saved, seats):
    election = read_votes(saved("party,x,y\nA,1200,0\nB,500,700\n"), saved(seats, "seats.csv"))
    assert contents(election) == contents(read_votes(saved(TIDY)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("district,seats,party,votes\nx,3,A,1200\nX.,3,B,500\ny,2,B,700\n", "'X.' is read as 'x'"),
        (TIDY + "Source: the count\n", "'Source: the count' on line 4 is taken for a note"),
    ],
)
def test_a_slip_or_a_footnote_changes_nothing_but_is_mentioned(saved, text, message):
    with pytest.warns(IsvWarning, match=message):
        assert contents(read_votes(saved(text))) == contents(read_votes(saved(TIDY)))


def test_the_commission_s_layout_takes_its_seats_from_a_second_file(saved):
    votes = saved(
        '\ufeff"Nr okręgu";"Liczba komisji";"KOMITET WYBORCZY A";"KOALICYJNY KOMITET WYBORCZY B - ZPOW-1/19"\r\n'  # noqa: E501
        "1;80;1200;500\r\n2;70;;700\r\n"
    )
    seats = saved("id,liczba_mandatow,liczba_wyborcow\n02,2,900\n01,3,2000\n", "seats.csv")
    assert contents(read_votes(votes, seats)) == contents(read_votes(saved(TIDY, "tidy.csv")))
    with pytest.raises(IsvError, match=r"input\.csv, line 3: district '2' is not in .*seats\.csv"):
        read_votes(votes, saved("district,seats\n1,3\n", "seats.csv"))


def test_columns_that_are_not_lists_are_ignored_on_request_or_by_their_sum(saved):
    path = saved("district,seats,Kura,Halali,A,B\n1,1,9,3,1,2\n2,1,9,5,4,1\n3,1,9,8,2,6\n")
    with pytest.warns(IsvWarning, match="'Halali' is the sum of the columns after it"):
        assert read_votes(path).lists == ("A", "B")
    assert read_votes(path, ignore=["Kura", "Halali"]).lists == ("A", "B")


def test_a_total_under_an_unfamiliar_name_is_pointed_out(saved):
    with pytest.warns(IsvWarning, match="'Country' is the sum of the others"):
        read_votes(saved(TIDY + "Country,5,1200,1200\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TIDY + "3,1,-5,9\n", "line 4: '-5' under 'A' is negative"),
        (TIDY + "3,1,n/a,9\n", "line 4: 'n/a' under 'A' is not a number"),
        (TIDY + "3,,5,9\n", "line 4: the empty cell under 'seats'"),
        (TIDY + "3,1,0,0\n", "line 4: district '3' has seats but no votes"),
        (TIDY + "1,1,5,9\n", "line 4: district '1' is also on line 2"),
        (TIDY + "3,999999,5,9\n", "line 4: .*past the limit"),
        ("district,seats,party,votes\nx,3,A,5\nx,1,B,2\n", "line 3: district 'x' has both 3 and 1 seats"),
        ("district,seats,party,votes\nx,3,A,5\nx,3,A,2\n", "line 3: 'A' in district 'x' is also on line 2"),
        ("district,A,B\n1,5,9\n", "line 1: no column is named 'seats'.*--seats"),
        ("district,seats,A,A\n1,1,5,9\n", "line 1: column 4 has no name of its own"),
    ],
)
def test_a_fault_in_the_votes_is_reported_with_file_and_line(saved, text, message):
    with pytest.raises(IsvError, match=f"input.csv, {message}"):
        read_votes(saved(text))


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("names", "oak"),
    [(("Yes", "No"), 4), (("No", "Yes"), 1), (("Non", "Oui"), 1), (("Against", "Approved"), 1)],
)
def test_preflib_categories_are_told_by_their_names_however_they_are_numbered(tmp_path, first, names, oak):
    header = "".join(f"# CATEGORY NAME {number}: {name}\n" for number, name in enumerate(names, first))
    path = tmp_path / "ballots.cat"
    path.write_text(header + "# ALTERNATIVE NAME 0: Oak\n# ALTERNATIVE NAME 1: Elm\n4: 0,1\n1: 1,0\n")
    ballots = read_ballots(path)
    assert (ballots.counts @ ballots.approvals).tolist() == [oak, 5 - oak]
