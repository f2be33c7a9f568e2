from fractions import Fraction

import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.games import indivisible_shapley, read_game, read_owners, shapley_values


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return tmp_path / "input"

    return save


@pytest.mark.parametrize(
    "text",
    [
        '{"values": {"a": 0.1, "b": 0, "a,b": 2}}',
        '{"players": ["a", "b"], "values": {"b , a": 2e0, "": 0, "b": "0", "a": "1/10"}}',
        '{"dividends": [{"coalition": ["a"], "value": 0.1}, {"value": 1.9, "coalition": ["b", "a"]}]}',
    ],
)
def test_every_way_to_write_a_game_reads_decimals_exactly(saved, text):
    assert shapley_values(read_game(saved(text))) == {"a": Fraction(21, 20), "b": Fraction(19, 20)}


def test_printed_floats_keep_their_tolerance(saved):
    game = read_game(saved('{"values": {"a": 0.30000000000000004, "b": 0.3, "b,a": 3.0000000000000004}}'))
    assert indivisible_shapley(game) == {"a": 2, "b": 1}


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ('"a": 0,\n"a,b": 2.5,\n"b": 0', "line 5: The grand coalition is worth 5/2"),
        ('"a": 0,\n"a,b": 2', r"line 3: The table is missing the coalition \{b\}"),
        ('"a": 0,\n"a,c": 2', "line 5: 'c' is not one of the players"),
        ('"a": 0,\n"b": 0,\n"a": 1', r"line 6: The coalition \{a\} is listed twice"),
        ('"a": NaN', "line 4: 'NaN' is not a finite number"),
        ('"a": 0,\n"b": true', "line 5: this value is not a finite number"),
        ('"a": 1e999999999', "line 4: .* is not a finite number"),
        ('"": 1', "line 4: The empty coalition"),
        ('"a": 0,', "line [45]: .*comma"),
    ],
)
def test_a_fault_in_a_game_is_reported_with_file_and_line(saved, entries, message):
    with pytest.raises(IsvError, match=f"input, {message}"):
        read_game(saved(f'{{\n"players": ["a", "b"],\n"values": {{\n{entries}\n}}\n}}'))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1, 2]", "not a game"),
        ('{"values": {"a": 1}, "dividends": {"a": 1}}', "either"),
        ('{"player": ["a"], "values": {"a": 1}}', "Did you mean 'players'"),
        ('{"players": ["a", null], "values": {"a": 1}}', "not a list of names"),
        ('{"values": [{"coalition": ["a"], "value": 1},\n[1]]}', "line 2: this is not an entry"),
        ('{"dividends": {"a,b": 0.5}}', "not a whole number"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_json_of_another_shape_is_refused(saved, text, message):
    with pytest.raises(IsvError, match=message):
        read_game(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "object,owners\ntent,Ana;Zoë\ncap,Zoë\n",
        'object,owners\ntent,"Ana, Zoe\u0308"\ncap,Zoë\nTotal,\n',
        "object,owners\ntent,Ana,Zoë\ncap,Zoë\n",
        "object;owners\ntent;Ana;Zoë\ncap;Zoë\n",
        "Owner,Item\nAna,tent\nZoë,cap\nZoë,tent\n",
        "object,owner 1,owner 2,colour\ntent,Ana,Zoë,red\ncap,Zoë,,blue\n",
        "object,Ana,Zoë\ntent,1,1\ncap,,x\n",
        "owner,tent,cap\nAna,yes,no\nZoë,yes,yes\n",
        "owner,objects\nAna,tent\nZoë,tent;cap\n",
    ],
)
def test_every_way_to_list_owners_reads_the_same(saved, text):
    assert read_owners(saved(text)) == {"tent": ["Ana", "Zoë"], "cap": ["Zoë"]}


@pytest.mark.parametrize(
    "text",
    [
        'object,owners\ntent,"Fox, Ida;Orr, Max"\ncap,"Orr, Max"\n',
        'object,owner\ntent,"Fox, Ida"\ntent,"Orr, Max"\ncap,"Orr, Max"\n',
        "object;owner 1;owner 2\ntent;Fox, Ida;Orr, Max\ncap;Orr, Max;\n",
        "object;owners\ntent;['Fox, Ida', 'Orr, Max']\ncap;['Orr, Max']\n",
    ],
)
def test_a_comma_belongs_to_the_name_where_something_else_separates_names(saved, text):
    assert read_owners(saved(text)) == {"tent": ["Fox, Ida", "Orr, Max"], "cap": ["Orr, Max"]}


def test_pairs_that_look_like_surname_and_first_name_are_pointed_out(saved):
    with pytest.warns(IsvWarning, match="'Fox, Ida' is read as 2 names. If it is one, put a semicolon"):
        read_owners(saved('object,owners\ntent,"Fox, Ida"\ncap,"Orr, Max"\n'))
    owners = read_owners(saved('object,owners\ntent,"Fox, Ida;"\ncap,"Orr, Max"\n'))
    assert owners == {"tent": ["Fox, Ida"], "cap": ["Orr, Max"]}


@pytest.mark.parametrize("name", ["nobody", "N/A", "everyone"])
def test_an_owner_who_may_be_no_person_is_pointed_out(saved, name):
    with pytest.warns(IsvWarning, match=f"'{name}' is counted as one owner"):
        read_owners(saved(f"object,owners\ntent,Ana\ncap,{name}\n"))


def test_guesses_about_owners_are_announced(saved):
    with pytest.warns(IsvWarning, match="line 3: 'ana' is read as 'Ana'"):
        assert read_owners(saved("object,owners\ntent,Ana\ncap,ana\n"))["cap"] == ["Ana"]
    with pytest.warns(IsvWarning, match="'quantity' is ignored"):
        read_owners(saved("object,quantity,owners\ntent,3,Ana\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object,owners\ntent,Ana\ncap,\n", "line 3: 'cap' has no owner"),
        ("object,owners\ntent,Ana\ntent,Bo\n", "line 3: 'tent' is listed twice"),
        ("owners,object\nAna,Bo,tent\n", "line 2: this row has more cells"),
        ("tent,Ana\ncap,Bo\n", "line 1: no column is named 'owners'"),
    ],
)
def test_a_fault_in_the_owners_is_reported_with_file_and_line(saved, text, message):
    with pytest.raises(IsvError, match=f"input, {message}"):
        read_owners(saved(text))
