import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.elections import read_ballots

HEAD = 'META\nkey;value\nnum_votes;3\nvote_type;{}\nPROJECTS\nproject_id;cost;name\n4;9;"Pool; heated"\n'
HEAD += "12;5;Park\n30;7;Path\nVOTES\n"
APPROVALS = HEAD.format("approval") + "voter_id;age;vote\n1;30;4,12\n2;41;12\n3;18;\n"


@pytest.fixture
def read(tmp_path):
    def approvals(text, **options):
        (tmp_path / "town").write_text(text, encoding="utf-8")
        ballots = read_ballots(tmp_path / "town", **options)
        return dict(zip(ballots.candidates, (ballots.counts @ ballots.approvals).tolist(), strict=True))

    return approvals


def test_projects_are_the_candidates(read):
    assert read(APPROVALS) == {"4": 1, "12": 2, "30": 0}


def test_rankings_and_points_need_a_number_of_places(read):
    ranked = HEAD.format("ordinal") + "voter_id;vote\n1;30,4,12\n2;12,30\n3;4\n"
    with pytest.raises(IsvError, match=r"line 4: .*'ordinal'.*--categories"):
        read(ranked)
    assert read(ranked, categories=2) == {"4": 2, "12": 1, "30": 2}
    scored = HEAD.format("cumulative") + "voter_id;vote;points\n1;4,12;1,5\n2;4,30;3,3\n3;12;0\n"
    assert read(scored, categories=1) == {"4": 1, "12": 1, "30": 1}


def test_a_file_that_is_cut_short_is_pointed_out(read):
    with pytest.warns(IsvWarning, match="num_votes is 3, but the file lists 2"):
        read(APPROVALS.removesuffix("3;18;\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (APPROVALS + "4;50;5\n", "line 15: project '5' is unknown"),
        (APPROVALS + "3;50;4\n", "line 15: the voter_id '3' is empty or taken"),
        (APPROVALS.partition("VOTES")[0], "no section VOTES"),
    ],
)
def test_a_broken_file_is_refused(read, text, message):
    with pytest.raises(IsvError, match=message):
        read(text)
