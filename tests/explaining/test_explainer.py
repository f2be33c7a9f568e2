import copy
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from scipy.special import expit

from isv_xai import Explainer, Explanation, IsvError, IsvWarning, explain
from isv_xai.errors import Interrupted
from tests.classifiers import (
    RECIPE,
    assert_same,
    grid,
    normalise,
    photo,
    probability,
    quick,
    shapley_by_orders,
    small_net,
)

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")


def counted(model):
    """The list of batch sizes that the model, or any copy of it, is sent."""
    sizes = []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    return sizes


def explainer(model=None, **options):
    defaults = {"preprocess": RECIPE, "segments": grid(3, 4), "backend": "torch", "budget": 100}
    return Explainer(small_net() if model is None else model, **defaults | options)


def test_values_are_the_shapley_values_of_the_masking_game():
    net, inputs = small_net(), normalise(photo())
    result = quick(model=net, target=1)
    truth = shapley_by_orders(lambda x: probability(net, x, 1), inputs, torch.zeros(1), grid(2, 2))
    assert np.abs(truth).max() > 0.02
    np.testing.assert_allclose(result.values, truth, atol=1e-6)
    np.testing.assert_allclose(result.matrix.sum(axis=1), truth, atol=1e-6)
    assert result.probability == pytest.approx(probability(net, inputs, 1), abs=1e-6)
    assert (result.estimator, result.evaluations, result.label) == ("exact", 16, "class 1")


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "estimator"), [(3, "exact"), (6, "surrogate")])
def test_two_separate_pieces_of_evidence_are_both_covered_where_top_k_lands_on_one(rows, estimator):
    segments = grid(rows, 4)
    strong, weak = [0, 1, 4], [segments.max() - step for step in (0, 1, 4)]
    image = np.where(np.isin(segments, strong + weak)[:, :, None], 255, 0).astype(np.uint8)

    def model(batch):
        seen = [
            np.prod([batch[:, 0, segments == r].mean(axis=1) for r in part], axis=0)
            for part in (strong, weak)
        ]
        return 0.02 + 0.53 * seen[0] + 0.4 * seen[1]

    options = {
        "preprocess": {},
        "output": "probabilities",
        "baseline": "black",
        "budget": 4096 if rows == 3 else 2000,
    }
    result = explain(image, model, k=2, segments=segments, **options)
    top = result.select(alpha=0).regions
    assert result.estimator == estimator
    assert top == list(np.argsort(-result.values, kind="stable")[:2])
    assert set(top) <= set(strong)
    assert result.regions[0] in strong
    assert result.regions[1] in weak


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result_whatever_was_explained_before():
    used = explainer(seed=1)
    used.explain(photo(seed=5), 3)
    first = explainer(seed=1).explain(photo(), 3)
    assert_same(first, used.explain(photo(), 3))
    assert not np.array_equal(first.values, explainer(seed=2).explain(photo(), 3).values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "budget"),
    [("surrogate", 16), ("surrogate", 81), ("surrogate", 450), ("permutation", 79), ("permutation", 400)],
)
def test_the_model_itself_counts_the_budget_and_one_image_for_the_check(estimator, budget):
    net = small_net()
    sizes = counted(net)
    result = explainer(net, estimator=estimator, budget=budget).explain(photo(), 3)
    assert budget / 2 < sum(sizes) - 1 == result.evaluations <= budget
    assert result.values.sum() == pytest.approx(result.probability - result.baseline_probability)


def test_a_function_written_for_torch_is_sent_one_array_to_find_that_out():
    net, sizes = small_net(), []

    def function(batch):
        sizes.append(len(batch))
        return net(batch)

    result = explainer(function, budget=50).explain(photo(), 3)
    assert sum(sizes) - 2 == result.evaluations == 50


def test_several_targets_share_one_set_of_evaluations():
    net = small_net()
    sizes = counted(net)
    results = quick(model=net, target=[2, "cat", 1], labels=["cat", "dog", "owl"])
    assert sum(sizes) == 16 + 1
    assert [result.label for result in results] == ["owl", "cat", "dog"]
    np.testing.assert_allclose(sum(result.values for result in results), 0, atol=1e-9)
    np.testing.assert_allclose(results[0].values, quick(target=2).values, atol=1e-12)
    assert isinstance(quick(target=[1]), list)


@pytest.mark.slow
def test_the_callers_model_and_random_stream_come_back_as_they_were():
    net = small_net().half().train()
    net[1].eval()
    before, stream = copy.deepcopy(net.state_dict()), torch.random.get_rng_state()
    result = explainer(net, backend="auto").explain(photo(), 3)
    assert [layer.training for layer in net] == [True, False, True, True, True, True, True]
    for name, tensor in net.state_dict().items():
        assert (tensor.dtype, tensor.stride()) == (before[name].dtype, before[name].stride())
        assert torch.equal(tensor, before[name])
    assert all(weight.requires_grad and weight.grad is None for weight in net.parameters())
    assert torch.equal(stream, torch.random.get_rng_state())
    assert result.backend == "openvino float32"
    expected = probability(net.float().eval(), normalise(photo()), result.target)
    assert result.probability == pytest.approx(expected, abs=1e-6)


def test_without_openvino_it_says_so_and_carries_on(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    with pytest.warns(IsvWarning, match="OpenVINO is not used.*Continuing with torch"):
        result = explainer(backend="openvino").explain(photo(), 3)
    assert "not installed" in result.settings["fallback"]
    assert result.backend == "torch float32"


def test_warns_when_there_is_nothing_to_explain():
    net = small_net()
    net[-1].bias.data[0] = -8
    with pytest.warns(IsvWarning, match="almost nothing to explain"):
        quick(model=net, target=0)


def test_warns_when_the_model_ignores_the_image():
    with pytest.warns(IsvWarning, match="picks mean nothing"):
        result = explainer(lambda batch: np.tile([3.0, -1.0], (len(batch), 1))).explain(photo(), 3)
    assert not result.meaningful


def test_a_tolerance_stops_early_and_progress_is_reported():
    reports = []
    options = {"segments": grid(4, 4), "budget": 5000, "progress": lambda *report: reports.append(report)}
    result = explainer(tolerance=0.3, **options).explain(photo(), 3)
    assert result.evaluations < 2500
    assert np.linalg.norm(result.values_error) <= 0.31 * np.linalg.norm(result.values)
    assert reports == sorted(reports)
    assert result.evaluations - 30 < reports[-1][0] <= reports[-1][1] <= 5000


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "first", "added"), [("surrogate", 40, 600), ("permutation", 80, 2000)])
def test_refining_a_loaded_result_stays_within_the_added_budget_and_helps(tmp_path, estimator, first, added):
    truth = explainer(budget=4096).explain(photo(), 3)
    explainer(estimator=estimator, budget=first, baseline=None).explain(photo(), 4, alpha=0.2).save(
        tmp_path / "a.npz"
    )
    rough, net = Explanation.load(tmp_path / "a.npz"), small_net()
    sizes = counted(net)
    # The result's own regions and baseline hold, not the refining explainer's.
    better = explainer(net, segments=9, baseline="red").refine(rough, budget=added)
    assert added / 3 < sum(sizes) - 1 <= added
    assert better.evaluations == rough.evaluations + sum(sizes) - 1
    assert (better.k, better.alpha, better.estimator) == (4, 0.2, estimator)
    assert np.linalg.norm(better.values - truth.values) < 0.6 * np.linalg.norm(rough.values - truth.values)


def test_refining_refuses_another_model_even_if_both_are_certain():
    def model(scale):
        return lambda batch: scale * (20 + batch.mean(axis=(1, 2, 3)))

    with warnings.catch_warnings(action="ignore"):
        certain = explainer(model(1)).explain(photo(), 3)
    for other, result in ((model(1.1), certain), (small_net(seed=1), quick()), (small_net(2), quick())):
        with pytest.raises(IsvError, match="made with another model"):
            explainer(other).refine(result)


def test_an_exact_result_needs_no_refining():
    result = quick()
    with pytest.warns(IsvWarning, match="exact"):
        assert explainer().refine(result) is result


def test_ctrl_c_keeps_what_was_paid_for():
    def progress(done, total):
        if done > 150:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stop:
        explainer(budget=2000, progress=progress).explain(photo(), 3)
    partial = stop.value.partial
    assert 100 < partial.evaluations < 400
    assert explainer().refine(partial, budget=50).evaluations == partial.evaluations + 50


def test_the_results_game_gives_probabilities():
    net, result = small_net(), quick(target=1)
    left = torch.where(torch.arange(24) < 12, normalise(photo()), 0)
    worth = explainer(net).game(result)(np.array([[0, 0, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]], dtype=bool))
    expected = [result.baseline_probability, probability(net, left, 1), result.probability]
    np.testing.assert_allclose(worth, expected, atol=1e-6)


@pytest.mark.slow
def test_the_reference_game_is_reproduced(data):
    reference = np.load(data / "reference/brown_bear.npz")
    bear = Explainer("resnet18", baseline=data / "reference/baseline.png", budget=16, backend="torch")
    result = bear.explain(reference["image"], target=reference["target"])
    assert result.label == "brown bear"
    np.testing.assert_array_equal(result.segments, reference["segments"])
    assert result.baseline_probability == pytest.approx(reference["empty"], rel=1e-4)
    assert 1 - result.probability == pytest.approx(1 - reference["full"], rel=1e-3)
    coalitions = np.unpackbits(reference["pool"][:4], axis=1)[:, :253]
    np.testing.assert_allclose(
        bear.game(result)(coalitions), expit(reference["pool_log_odds"][:4]), atol=0.05
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 5}, "k=5 needs at least 5 regions, but this image has 4"),
        ({"target": 3}, "no class 3. Pass an index from 0 to 2"),
        ({"target": "dgo", "labels": ["cat", "dog", "owl"]}, "no class 'dgo'. Did you mean 'dog'"),
        ({"estimator": "permutation", "budget": 10}, "needs 11 evaluations"),
        ({"model": lambda batch: np.full((len(batch), 2), np.nan)}, "returned NaN"),
        ({"model": small_net(channels=2)}, "model failed on a batch of 3×24×24"),
        ({"device": "abacus"}, "device='abacus' is unknown"),
    ],
)
def test_mistakes_get_one_line_that_names_the_cause(options, message):
    with pytest.raises(IsvError, match=message) as error:
        quick(**options)
    assert "\n" not in str(error.value)


CHEAP_MISTAKES = """
import sys, numpy as np, pytest
from isv_xai import IsvError
from isv_xai import explain

for options, message in [
    ({"image": "absent.jpg"}, "absent.jpg does not exist"),
    ({"image": b"no image"}, "cannot be decoded"),
    ({"alpha": 1.5}, r"outside \\[0, 1\\]"),
    ({"k": 0}, "k=0"),
    ({"target": 1.5}, "target=1.5"),
    ({"segments": 2601}, "limit of 2,600"),
    ({"segments": np.arange(3600).reshape(60, 60)}, "limit of 2,600"),
    ({"segments": np.eye(60)}, "k=10 needs"),
    ({"budget": 1e3}, "budget=1000.0"),
    ({"seed": -1}, "seed=-1"),
    ({"tolerance": 0}, "tolerance=0"),
    ({"orders": 3}, "is for estimator='permutation'"),
    ({"estimator": "surogate"}, "Did you mean 'surrogate'"),
    ({"backend": "onnx"}, "backend='onnx'"),
    ({"fit": "pad"}, "fit='pad'"),
    ({"output": "odds"}, "output='odds'"),
    ({"threads": 0}, "threads=0"),
    ({"progress": True}, "progress=True"),
    ({"baseline": "blurr"}, "Did you mean 'blur'"),
    ({"weights": "absent.pt"}, "absent.pt does not exist"),
    ({"labels": "absent.txt"}, "absent.txt"),
    ({"preprocess": {"stdev": 1}}, "Did you mean 'std'"),
]:
    with pytest.raises(IsvError, match=message):
        explain(**{"image": np.zeros((60, 60), np.uint8), **options})
assert "torch" not in sys.modules
"""


@pytest.mark.slow
def test_cheap_mistakes_are_refused_before_torch_is_even_imported():
    run = subprocess.run([sys.executable, "-c", CHEAP_MISTAKES], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_small_refinement_keeps_the_parts_of_the_earlier_samples():
    torch.manual_seed(0)
    layers = [torch.nn.Conv2d(3, 4, 6, 6), torch.nn.Tanh(), torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()]
    pooled = explainer(torch.nn.Sequential(*layers, torch.nn.Linear(4, 3)), budget=200)
    with warnings.catch_warnings(action="ignore"):
        first = pooled.explain(photo(), 3)
        before, after = (each.state["samples/parts"] for each in (first, pooled.refine(first, budget=32)))
    assert before.shape[1] == after.shape[1] == 16
    assert len(after) > len(before)
