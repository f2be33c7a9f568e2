import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from isv_xai import Explainer
from isv_xai.errors import Interrupted
from tests.classifiers import RECIPE, assert_same, grid, photo, small_net

pytestmark = pytest.mark.filterwarnings("ignore:The baseline alone")
OPTIONS = {"preprocess": RECIPE, "segments": grid(2, 4), "budget": 400}


@pytest.mark.slow
def test_threads_that_share_an_explainer_or_its_games_get_what_they_would_alone():
    explainer, images = Explainer(small_net(), **OPTIONS), [photo(seed=seed) for seed in range(6)]
    coalitions = np.random.default_rng(0).random((200, 8)) < 0.5
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda image: explainer.explain(image, 2), images))
        games = [explainer.game(result) for result in results]
        worths = list(pool.map(lambda game: game(coalitions), games))
    assert results[0].backend == "openvino float32"
    for image, result, game, worth in zip(images, results, games, worths, strict=True):
        assert_same(result, explainer.explain(image, 2))
        np.testing.assert_array_equal(worth, game(coalitions))


def test_explainers_in_threads_may_share_a_model_that_is_in_training():
    net = small_net().train()

    def explain(seed):
        return Explainer(net, **OPTIONS, backend="torch").explain(photo(seed=seed), 2)

    with ThreadPoolExecutor(3) as pool:
        for seed, result in enumerate(pool.map(explain, range(6))):
            assert_same(result, explain(seed))
    assert all(layer.training for layer in net.modules())
    assert net[1].num_batches_tracked == 0


FORKING = """
import multiprocessing, numpy as np, torch
from isv_xai import Explainer
from tests.classifiers import RECIPE, grid, photo, small_net

torch.set_num_threads(2)
torch.ones(1 << 20).exp()  # starts OpenMP's threads
explainer = Explainer(small_net(), preprocess=RECIPE, segments=grid(2, 4), budget=400)

def values(seed):
    result = explainer.explain(photo(seed=seed), 2)
    assert result.backend == "openvino float32"
    return result.values

before = values(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    np.testing.assert_allclose(pool.apply_async(values, [1]).get(120), before, atol=1e-6)
np.testing.assert_array_equal(values(1), before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual on Linux alone")
def test_an_explainer_that_has_been_used_works_in_a_forked_child(pytestconfig):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-c", FORKING]
    run = subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_an_interruption_keeps_its_result_in_another_process():
    assert pickle.loads(pickle.dumps(Interrupted("so far"))).partial == "so far"
