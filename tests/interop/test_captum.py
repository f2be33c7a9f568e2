import numpy as np
import pytest
import timm
import torch

from isv_xai import IsvError
from isv_xai.interop import IndivisibleShapley
from tests.classifiers import grid, normalise, photo, probability, quarters, small_net

attr = pytest.importorskip("captum.attr")
metrics = pytest.importorskip("captum.metrics")
pytestmark = pytest.mark.filterwarnings("ignore:The baseline alone")

BATCH = torch.stack([normalise(photo(seed=seed)) for seed in (0, 1)])
MASK = torch.tensor(grid(2, 2))[None, None]


def captums_own(forward, **arguments):
    return attr.ShapleyValues(forward).attribute(BATCH, feature_mask=MASK, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"target": 1},
        {"target": [2, 0], "baselines": -1},
        {"target": torch.tensor([0, 1]), "baselines": BATCH.flip(0)},
    ],
)
def test_attributions_equal_captums_exact_shapley_values(arguments):
    net = small_net()

    def softmax(batch):
        return net(batch).softmax(1)

    for model in (net, softmax):
        ours = IndivisibleShapley(model).attribute(BATCH, feature_mask=MASK, **arguments)
        torch.testing.assert_close(ours, captums_own(softmax, **arguments), atol=1e-6, rtol=0)


def test_a_single_output_is_attributed_as_captum_does():
    net = small_net(1)
    truth = captums_own(lambda batch: net(batch).sigmoid(), target=0)
    for target in (None, 0):
        ours = IndivisibleShapley(net, output="logits").attribute(BATCH, target=target, feature_mask=MASK)
        torch.testing.assert_close(ours, truth, atol=1e-6, rtol=0)


def test_with_k_only_the_picks_keep_their_values():
    method = IndivisibleShapley(small_net(), k=2, segments=quarters)
    (picked,) = method.attribute((BATCH,), target=1)
    kept = torch.tensor(np.stack([result.mask() for result in method.explanations]))[:, None]
    assert kept.float().mean() == 0.5
    torch.testing.assert_close(picked, captums_own(lambda x: small_net()(x).softmax(1), target=1) * kept)


def test_inputs_are_not_resized_to_a_models_usual_size():
    model = timm.create_model("test_resnet", num_classes=2).eval()
    method = IndivisibleShapley(model, segments=quarters)
    assert method.attribute(BATCH[:1]).shape == BATCH[:1].shape
    result = method.explanations[0]
    assert result.probability == pytest.approx(probability(model, BATCH[0], result.target), abs=1e-6)


def test_captums_metrics_and_visualiser_accept_it():
    from captum.attr import visualization

    net = small_net().requires_grad_(False)
    method, softmax = (
        IndivisibleShapley(net, segments=quarters),
        torch.nn.Sequential(net, torch.nn.Softmax(1)),
    )
    ours = method.attribute(BATCH, target=1)
    # Hiding everything changes the probability by the sum of the values: no infidelity, once per region.
    hide_all = lambda batch: (torch.ones_like(batch), torch.zeros_like(batch))  # noqa: E731
    assert metrics.infidelity(softmax, hide_all, BATCH, ours / (3 * 12 * 12), target=1).max() < 1e-10
    torch.manual_seed(0)
    sensitivity = metrics.sensitivity_max(method.attribute, BATCH, n_perturb_samples=2, target=1)
    assert ((sensitivity > 0) & (sensitivity < 0.1)).all()
    _, axes = visualization.visualize_image_attr(
        ours[0].permute(1, 2, 0).numpy(), photo(), sign="all", outlier_perc=0, use_pyplot=False
    )
    np.testing.assert_allclose(axes.images[0].get_array(), ours[0, 0] / ours[0].abs().max(), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": BATCH[0]}, r"\(B, C, H, W\)"),
        ({"inputs": (BATCH, BATCH)}, "one image input"),
        ({"target": [0, 1, 2]}, "does not fit 2 images"),
        ({"baselines": torch.zeros(5)}, "broadcasts"),
        ({"feature_mask": torch.arange(3).view(3, 1, 1)}, "differs between channels"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(IsvError, match=message):
        IndivisibleShapley(small_net()).attribute(**{"inputs": BATCH, **arguments})


def test_the_raw_output_is_attributed_as_by_captum_on_request():
    ours = IndivisibleShapley(small_net(), output="score").attribute(BATCH, target=1, feature_mask=MASK)
    torch.testing.assert_close(ours, captums_own(small_net(), target=1), atol=1e-5, rtol=0)


class WithContext(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = small_net()

    def forward(self, batch, context, temperature):
        assert len(context) == len(batch)
        return self.net(batch) * context / temperature


@pytest.mark.parametrize("as_function", [False, True])
def test_further_arguments_follow_their_image_in_captums_order(as_function):
    model = WithContext()
    arguments = (BATCH, 0, 2, (torch.tensor([[1.0, 2, 3], [3, 1, -1]]), 2.0), MASK)
    method = IndivisibleShapley((lambda *given: model(*given)) if as_function else model, output="score")
    truth = attr.ShapleyValues(model).attribute(*arguments)
    torch.testing.assert_close(method.attribute(*arguments), truth, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_n_samples_spends_what_captum_would_unless_there_is_a_budget(capsys):
    arguments = {"feature_mask": torch.tensor(grid(3, 3)), "n_samples": 5, "perturbations_per_eval": 4}
    for options, spent in (({}, 46), ({"budget": 30}, 30)):
        method = IndivisibleShapley(small_net(), **options)
        method.attribute(BATCH[:1], target=0, show_progress=True, **arguments)
        assert method.explanations[0].evaluations == spent
        assert "evaluations" in capsys.readouterr().err


def test_it_works_inside_a_noise_tunnel():
    def smoothed(method):
        torch.manual_seed(0)
        return attr.NoiseTunnel(method).attribute(
            BATCH, nt_samples=2, stdevs=0.3, target=[0, 1], feature_mask=MASK
        )

    ours = smoothed(IndivisibleShapley(small_net(), output="score"))
    torch.testing.assert_close(ours, smoothed(attr.ShapleyValues(small_net())), atol=1e-5, rtol=0)
