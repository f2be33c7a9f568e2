import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torchvision.ops import nms

from isv_xai import IsvError, IsvWarning
from isv_xai.models.classifiers import load_classifier
from tests.classifiers import Lambda, exported, photo, probability, quick, small_net

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")
BATCH = torch.rand(3, 3, 24, 24, generator=torch.Generator().manual_seed(0))
IMAGE = torch.tensor(photo()).permute(2, 0, 1) / 255


def loaded(path):
    return load_classifier(path, None, None, None, "auto", 1)


@pytest.mark.parametrize("outputs", [1, 3])
def test_scores_without_a_batch_axis_get_one(tmp_path, outputs):
    net = small_net(outputs).requires_grad_(False)
    model = loaded(exported(Lambda(lambda x: net(x).squeeze()), BATCH[:1], tmp_path)).model
    np.testing.assert_allclose(model(BATCH.numpy()), net(BATCH).squeeze(), atol=1e-5)


def test_every_output_is_kept_whatever_its_name(tmp_path):
    net = small_net(8).requires_grad_(False)
    whole = Lambda(lambda x: (net(x).reshape(-1, 2, 4), net(x)[:, :2], net(x)[0, :5]))
    path = exported(whole, BATCH[:1], tmp_path, output_names=["boxes", "scores", "rest"])
    outputs = loaded(path).model(BATCH.numpy())
    assert list(outputs) == ["boxes", "scores", "rest"]
    for got, expected in zip(outputs.values(), (*whole(BATCH)[:2], net(BATCH)[:, :5]), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-5)


def test_an_output_that_belongs_to_no_one_image_is_not_shared_out(tmp_path):
    path = exported(Lambda(lambda x: (x.mean((2, 3)), x.mean((0, 2, 3)))), BATCH[:2], tmp_path)
    with pytest.warns(IsvWarning, match="no row for each of its 2 images"):
        assert [each.shape for each in loaded(path).model(BATCH.numpy()).values()] == [(3, 3)]


def test_a_single_detection_is_not_taken_for_a_batch_of_one(tmp_path):
    corners = torch.tensor([[0.0, 0, 4, 4], [8, 8, 12, 12], [16, 16, 20, 20]])

    def detect(x):
        scores = x[0].mean((1, 2))
        boxes, scores = corners[scores > 0.5], scores[scores > 0.5]
        kept = nms(boxes, scores, 0.5)
        return boxes[kept], scores[kept]

    batch = np.array([[0.9, 0.1, 0.1], [0.9, 0.8, 0.1], [0.1, 0.1, 0.1]], np.float32)
    batch = np.tile(batch[:, :, None, None], (24, 24))
    model = loaded(
        exported(
            Lambda(detect),
            torch.tensor(batch[1:2]),
            tmp_path,
            output_names=["b", "s"],
            dynamic_axes={"b": [0], "s": [0]},
        )
    ).model
    assert model(batch[:1])["b"].shape == (1, 1, 4)
    assert [each.tolist() for each in model(batch)["b"]] == [corners[:count].tolist() for count in (1, 2, 0)]


@pytest.mark.parametrize(("dtype", "offset"), [(torch.int32, 0), (torch.int8, 128), (torch.uint8, 0)])
def test_integer_inputs_take_the_scale_that_is_stated(tmp_path, dtype, offset):
    net = small_net().requires_grad_(False)
    path = exported(Lambda(lambda x: net((x.float() + offset) / 255)), BATCH[:1].to(dtype), tmp_path)
    result = quick(model=path, preprocess={"mean": offset / 255, "std": 1 / 255})
    assert result.probability == pytest.approx(probability(net, IMAGE, result.target), abs=1e-5)
    for preprocess in [{"mean": 0.5, "std": 0.5}, *([] if dtype == torch.uint8 else [None])]:
        with pytest.raises(IsvError, match=r"takes integers.*preprocess="):
            quick(model=path, preprocess=preprocess)


@pytest.mark.parametrize(("last", "ending"), [(nn.Sigmoid(), "probabilities"), (nn.Tanh(), None)])
def test_a_final_sigmoid_is_noticed(tmp_path, last, ending):
    assert loaded(exported(nn.Sequential(small_net(), last), BATCH[:1], tmp_path)).ending == ending


FORKING = """
import gc, os, signal, sys
import numpy as np
from isv_xai.models.runtime import CompiledModel, openvino

def compiled():
    ops = openvino().opset13
    x = ops.parameter([1, 4], np.float32)
    return CompiledModel(openvino().Model([ops.negative(x)], [x]), threads=1)

def works(model):
    outputs = model.run(5, lambda index, request: request.get_input_tensor().data.fill(index))
    return [each[0][0, 0] for each in outputs] == [0, -1, -2, -3, -4]

kept, dropped = compiled(), compiled()
assert works(kept) and works(dropped) and works(compiled())
gc.collect()
if (child := os.fork()) == 0:
    signal.alarm(30)
    del dropped
    sys.exit(not (works(kept) and works(compiled())))
assert os.waitpid(child, 0)[1] == 0 and works(kept)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork that is safe with threads")
def test_a_forked_child_uses_frees_and_compiles_models_and_exits():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_a_gather_from_the_first_columns_as_in_yolo26s_segmenters(tmp_path):
    def first_columns(x):
        return x[:, 0][..., :4].gather(1, x[:, 1, :, 0].topk(5).indices[..., None].expand(-1, -1, 4))

    model = loaded(exported(Lambda(first_columns), BATCH[:1], tmp_path)).model
    np.testing.assert_array_equal(model(BATCH.numpy()), first_columns(BATCH))
