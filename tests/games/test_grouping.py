import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from isv_xai.games.grouping import MOST_CLUSTERED, group
from isv_xai.games.selector import Attribution
from tests.toy_games import true_matrix


def groups(n, dividends, **more):
    matrix = true_matrix(n, dividends)
    return sorted(sorted(each.tolist()) for each in group(Attribution(matrix.sum(axis=1), matrix, **more)))


@given(st.lists(st.tuples(st.integers(1, 9), st.floats(0.1, 1)), min_size=1, max_size=6))
def test_teams_with_nothing_in_common_are_the_groups(teams):
    stops = np.cumsum([0, *(size for size, _ in teams)]).tolist()
    members = [tuple(range(start, start + size)) for start, (size, _) in zip(stops, teams, strict=False)]
    dividends = {team: worth for team, (_, worth) in zip(members, teams, strict=True)}
    assert groups(stops[-1] + 3, dividends) == [list(team) for team in members]


def test_two_instances_that_stand_in_for_each_other_stay_apart_although_they_touch():
    either = {(0, 1, 2, 3): 1.0, (4, 5, 6, 7): 1.0, tuple(range(8)): -1.0}
    in_a_row = np.abs(np.subtract.outer(range(8), range(8))) == 1
    assert groups(8, either, errors=0.01, touching=in_a_row) == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_a_weak_bridge_does_not_join_two_teams_but_a_crumb_joins_its_partner():
    dividends = {(0, 1, 2): 1.0, (3, 4, 5): 1.0, (2, 3): 0.02, (6, 7): 0.05, (5, 6): 0.001}
    assert groups(8, dividends) == [[0, 1, 2], [3, 4, 5, 6, 7]]


def test_only_clear_evidence_is_grouped():
    dividends = {(0, 1): 1.0, (2, 3): 0.1, (4,): -1.0}
    assert groups(5, dividends, errors=0.03) == [[0, 1]]
    assert groups(5, dividends, errors=1.0) == []


def test_players_past_the_clustered_ones_join_their_teams():
    n = MOST_CLUSTERED + 50
    teams = [tuple(range(0, n, 2)), tuple(range(1, n, 2))]
    assert groups(n, dict(zip(teams, [1.0, 0.9], strict=True))) == list(map(list, teams))


def test_a_distant_crumb_joins_only_by_a_clear_synergy():
    touching = np.zeros((5, 5), dtype=bool)
    touching[:4, :4] = ~np.eye(4, dtype=bool)
    dividends = {(0, 1, 2, 3): 1.0, (4,): 0.01, (3, 4): 0.02}
    for error, expected in ((0.001, [[0, 1, 2, 3, 4]]), (0.002, [[0, 1, 2, 3], [4]])):
        assert groups(5, dividends, touching=touching, matrix_error=np.full((5, 5), error)) == expected
