from collections import namedtuple

import numpy as np
import pytest
import torch

from isv_xai import IsvError, IsvWarning
from isv_xai.targets.outputs import readout
from tests.classifiers import grid, normalise, photo, quick, shapley_by_orders, small_net

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")


class Ending(torch.nn.Module):
    def __init__(self, ending, classes=3):
        super().__init__()
        self.net, self.ending = small_net(classes), ending

    def forward(self, batch):
        return self.ending(self.net(batch))


def sigmoid_values(classes, column):
    net = small_net(classes).requires_grad_(False)
    return shapley_by_orders(
        lambda x: float(net(x[None])[0, column].sigmoid()), normalise(photo()), torch.zeros(1), grid(2, 2)
    )


ENDINGS = {
    "probabilities": lambda z: z.softmax(1),
    "log-probabilities": lambda z: z.log_softmax(1),
    "tuple": lambda z: (z, None, z[:, :, None, None].expand(-1, -1, 2, 2)),
    "named tuple": lambda z: namedtuple("Out", "features logits")(-z, z),
    "dict": lambda z: {"loss": z.sum(), "features": -z, "logits": z},
    "dict of one": lambda z: {"species": z},
    "convolutional head": lambda z: z[:, :, None, None],
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("as_function", [False, True])
def test_every_kind_of_output_gives_the_same_values(ending, as_function):
    model = Ending(ENDINGS[ending])
    result = quick(model=(lambda batch: model(torch.from_numpy(batch))) if as_function else model)
    assert result.target == quick().target
    np.testing.assert_allclose(result.values, quick().values, atol=1e-6)


def test_a_function_may_return_lists_and_change_its_input():
    net = small_net()

    def function(batch):
        scores = net(torch.tensor(batch)).tolist()
        batch *= 0
        return scores

    np.testing.assert_allclose(quick(model=function).values, quick().values, atol=1e-6)


def test_labels_choose_among_several_arrays_and_without_them_the_choice_is_stated():
    model = Ending(lambda z: (z.repeat(1, 2), z))
    np.testing.assert_allclose(quick(model=model, labels=["a", "b", "c"]).values, quick().values, atol=1e-6)
    with pytest.warns(IsvWarning, match="the first is taken"):
        quick(model=model)


@pytest.mark.parametrize(
    ("ending", "output"),
    [
        (lambda z: z, "auto"),
        (lambda z: z.squeeze(), "logits"),
        (torch.sigmoid, "probabilities"),
        (torch.nn.functional.logsigmoid, "log_probabilities"),
    ],
)
def test_one_output_tells_two_classes_apart(ending, output):
    no, yes, predicted = quick(
        model=Ending(ending, 1), output=output, labels=["ill"], target=[0, "ill", None]
    )
    np.testing.assert_allclose([-no.values, yes.values], [sigmoid_values(1, 0)] * 2, atol=1e-6)
    assert no.label == "not ill"
    assert predicted.probability == max(no.probability, yes.probability)


def test_multi_label_heads_get_a_sigmoid_for_each_class():
    truth = sigmoid_values(3, 1)
    np.testing.assert_allclose(quick(output="multilabel", target=1).values, truth, atol=1e-6)
    with pytest.warns(IsvWarning, match="not a softmax"):
        np.testing.assert_allclose(quick(model=Ending(torch.sigmoid), target=1).values, truth, atol=1e-6)


def test_the_last_layer_decides_when_logits_look_like_probabilities():
    net = small_net()
    net[-1].weight.data /= 20
    net[-1].bias.data[:] = 0.5
    logits = net(normalise(photo())[None])[0].detach()
    assert 0 < logits.min() < logits.max() < 1
    assert quick(model=net, target=0).probability == pytest.approx(float(logits.softmax(0)[0]))
    sigmoid = torch.nn.Sequential(net, torch.nn.Sigmoid())
    assert quick(model=sigmoid, target=0).probability == pytest.approx(float(logits.sigmoid()[0]))


def test_log_odds_survive_a_probability_that_rounds_to_1():
    logits = torch.tensor([[25.0, 0.0, 0.0]])
    for output, raw in (("logits", logits), ("probabilities", logits.softmax(1))):
        assert readout(output, 3, [0, 1])(raw.numpy())[0] == pytest.approx([25 - np.log(2), -25], abs=1e-4)


def test_hard_zeros_and_ones_stay_finite():
    for output, raw in (("probabilities", [[1.0, 0.0]]), ("logits", [[0.0, -np.inf]])):
        sure, never = readout(output, 2, [0, 1])(np.array(raw))[0]
        assert 20 < sure == -never < 100


@pytest.mark.parametrize(
    ("ending", "options", "message"),
    [
        (lambda z: z, {"output": "probabilities"}, "out of range"),
        (lambda z: z, {"labels": ["a", "b"]}, "2 names, but the model has 3 outputs"),
        (lambda z: {"a": z, "b": z}, {}, "returned 'a', 'b', and none is named 'logits'"),
        (lambda z: z[:, :, None, None].expand(-1, -1, 7, 7), {}, "with its head"),
        (lambda z: z.repeat(2, 1), {}, "one row of class scores"),
        (lambda z: "cat", {}, "returned a str"),
    ],
)
def test_unusable_outputs_are_named(ending, options, message):
    with pytest.raises(IsvError, match=message):
        quick(model=Ending(ending), **options)
