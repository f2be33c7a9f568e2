"""The benchmark's yardstick, against exact answers."""

import numpy as np
import pytest
from scipy.special import expit

from benchmarks.journal import Journal
from benchmarks.peers import IN_PROCESS, Remembered
from benchmarks.pool import grow_pool
from benchmarks.reference import relative_error, unbiased_synergies, unbiased_values
from isv_xai.estimators import estimate
from tests.toy_games import Toy, distance

N = 13


def game():
    """Far from anything the stand-in can represent."""
    weights = np.linspace(0, 1.2, N)
    return Toy(
        N, lambda z: expit(z @ weights - 5 + 3 * z[:, :3].all(axis=1) + np.sin(z @ np.arange(N) ** 1.5))
    )


@pytest.fixture(scope="module")
def truth():
    return estimate(game(), estimator="exact", budget=2**N)


def test_a_references_errors_are_the_size_it_states(tmp_path, truth):
    pool = grow_pool(game(), tmp_path / "pool.npz", 6000)
    values, errors = unbiased_values(pool, truth.empty, truth.full)
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(truth.values)
    assert 0.3 < np.mean(((values - truth.values) / errors) ** 2) < 2.5

    players, pairs = np.arange(8), np.triu_indices(8, 1)
    synergy, errors = unbiased_synergies(game(), pool, players, 1000)
    assert np.linalg.norm(errors) < 0.6 * np.linalg.norm(truth.matrix[pairs])
    assert 0.3 < np.mean(((synergy[pairs] - truth.matrix[pairs]) / errors[pairs]) ** 2) < 2.5


def test_the_references_noise_is_taken_out_of_the_error():
    rng = np.random.default_rng(0)
    exact, noise = rng.normal(size=20_000), np.full(20_000, 0.4)
    found = relative_error(exact + rng.normal(0, 0.2, 20_000), rng.normal(exact, noise), noise)
    assert found == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("peer", IN_PROCESS)
def test_each_peer_is_set_up_to_find_the_values_within_its_budget(peer, truth):
    pytest.importorskip(peer.split()[0].lower())
    counted = Remembered(game())
    assert distance(IN_PROCESS[peer](counted, 4000, 0), truth.values) < 0.25
    assert 3900 < counted.asked <= 4000


def test_a_journal_cut_off_in_mid_line_carries_on(tmp_path):
    path = tmp_path / "results.jsonl"
    path.write_text('{"case": 1, "seconds": 2}\n{"case": 2, "sec')
    for case in (1, 2):
        Journal(path).once(lambda: {"seconds": 9}, case=case)
    assert [row["seconds"] for row in Journal(path).rows] == [2, 9]
