import numpy as np
import pytest
import torch

from isv_xai import Explainer, IsvError, IsvWarning
from isv_xai.models.runtime import openvino
from tests.classifiers import MEAN, STD, photo, quick

onnx = pytest.importorskip("onnx")
pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")
WEIGHTS = np.random.default_rng(0).normal(0, 0.03, (3 * 16 * 24, 3)).astype(np.float32)
SCALING = {"mean": MEAN, "std": STD}


def linear(batch):
    return batch.reshape(len(batch), -1) @ WEIGHTS


def write_onnx(path, shape, *, in_bytes=False):
    """`linear` on 16×24 images, with its negative as a second output."""
    make, kinds = onnx.helper, onnx.TensorProto
    nodes = [
        make.make_node("Cast", ["pixels"], ["floats"], to=kinds.FLOAT),
        make.make_node("Transpose", ["floats"], ["x"], perm=[0, 3, 1, 2] if shape[3] == 3 else [0, 1, 2, 3]),
        make.make_node("Flatten", ["x"], ["flat"]),
        make.make_node("MatMul", ["flat", "weights"], ["logits"]),
        make.make_node("Neg", ["logits"], ["negative"]),
    ]
    graph = make.make_graph(
        nodes,
        "linear",
        [make.make_tensor_value_info("pixels", kinds.UINT8 if in_bytes else kinds.FLOAT, shape)],
        [make.make_tensor_value_info(name, kinds.FLOAT, [shape[0], 3]) for name in ("negative", "logits")],
        [onnx.numpy_helper.from_array(WEIGHTS / np.float32(255 if in_bytes else 1), "weights")],
    )
    onnx.save(make.make_model(graph, opset_imports=[make.make_opsetid("", 13)]), path)
    return path


def expected(**scaling):
    return quick(photo(40, 50), linear, preprocess={"input_size": (16, 24), **scaling})


@pytest.mark.parametrize("shape", [(1, 3, 16, 24), ("batch", 3, 16, 24), (5, 3, 16, 24), (1, 16, 24, 3)])
def test_the_size_layout_and_batch_are_read_from_the_file(tmp_path, shape):
    model = write_onnx(tmp_path / "a.onnx", shape)
    result = quick(photo(40, 50), model, preprocess=SCALING, backend="openvino")
    np.testing.assert_allclose(result.values, expected(**SCALING).values, atol=1e-5)
    assert (result.backend, result.settings["fallback"]) == ("openvino float32", None)


def test_bytes_need_no_scaling_and_floats_say_what_is_assumed(tmp_path):
    model = write_onnx(tmp_path / "a.onnx", (1, 16, 24, 3), in_bytes=True)
    np.testing.assert_allclose(
        quick(photo(40, 50), model, preprocess=None).values, expected().values, atol=5e-3
    )
    with pytest.warns(IsvWarning, match="pixels in 0–1 are assumed"):
        quick(photo(40, 50), write_onnx(tmp_path / "b.onnx", (1, 3, 16, 24)), preprocess=None)


def test_an_openvino_file_needs_its_weights_and_takes_a_head(tmp_path):
    graph = openvino().Core().read_model(write_onnx(tmp_path / "a.onnx", (1, 3, 16, 24)))
    openvino().save_model(graph, tmp_path / "a.xml", compress_to_fp16=False)
    options = {"preprocess": SCALING, "output": "score", "target": 0}
    plain, negative = (quick(model=tmp_path / "a.xml", head=head, **options) for head in (None, "negative"))
    assert plain.score == pytest.approx(linear(plain.state["inputs"][None])[0, 0], abs=1e-4)
    np.testing.assert_allclose(negative.values, -plain.values, atol=1e-6)
    (tmp_path / "a.bin").unlink()
    with pytest.raises(IsvError, match=r"needs its weights, a\.bin"):
        Explainer(tmp_path / "a.xml")


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_files_that_can_run_code_or_are_damaged_get_one_line(tmp_path):
    torch.jit.trace(torch.nn.ReLU(), torch.zeros(1)).save(tmp_path / "script.pt")
    for name in ("exported.pt2", "broken.onnx", "weights.pth"):
        (tmp_path / name).write_bytes(b"no model")
    for name, message in {
        "script.pt": r"torch\.jit\.load\(",
        "exported.pt2": r"torch\.export\.load\(",
        "broken.onnx": "cannot load",
        "weights.pth": "weights=",
        "absent.onnx": "does not exist",
    }.items():
        with pytest.raises(IsvError, match=message) as caught:
            Explainer(tmp_path / name)
        assert "\n" not in str(caught.value)
