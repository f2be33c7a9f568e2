import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file

from isv_xai import Explainer, IsvError, IsvWarning, explain
from tests.classifiers import grid, photo, probability, quick

pytestmark = pytest.mark.filterwarnings(
    "error::isv_xai.IsvWarning", "ignore:The baseline alone", "ignore:.*nothing"
)
IMAGE = Image.fromarray(photo(200, 300))


def halves(image):
    return grid(1, 2, image.shape[:2])


def own_probability(model, target):
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    return probability(model.eval(), transform(IMAGE), target)


@pytest.mark.slow
def test_the_default_is_pretrained_efficientnet_b0_with_its_own_transform_and_names(monkeypatch):
    torch.manual_seed(0)
    model, asked = timm.create_model("efficientnet_b0"), []
    for layer in model.modules():  # random weights ignore the image until the batch norms have seen one
        layer.momentum = 1
    seen = timm.data.create_transform(**timm.data.resolve_model_data_config(model))(IMAGE)
    model(torch.stack([seen, 0 * seen]))
    monkeypatch.setattr(timm, "create_model", lambda *name, **options: asked.append((name, options)) or model)
    result = explain(IMAGE, k=1, segments=halves, target="tabby")
    assert asked == [(("efficientnet_b0",), {"pretrained": True})]
    assert (result.target, result.label) == (281, "tabby")
    assert result.probability == pytest.approx(own_probability(model, 281), rel=1e-3, abs=0)
    assert result.probability != pytest.approx(result.baseline_probability, rel=1e-2)


def test_a_failed_download_is_an_error_and_no_other_model_is_tried(monkeypatch):
    asked = []

    def offline(name, **options):
        asked.append(name)
        raise OSError("no route to host\nand more")

    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(
        IsvError, match=r"efficientnet_b0 could not be downloaded \(no route to host\).*weights="
    ):
        Explainer()
    assert asked == ["efficientnet_b0"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("resnet_18", "Did you mean 'resnet18'"),
        ("timm/resnet18.a1_in1", "Did you mean 'resnet18.a1_in1k'"),
        ("", "There is no model ''"),
        (__file__, "pass the file with weights="),
        ("./absent/folder", "not a folder with a config.json"),
        (torch.nn.Linear, "is the class Linear"),
    ],
)
def test_unknown_models_are_named(name, message):
    with pytest.raises(IsvError, match=message):
        Explainer(name)


@pytest.mark.slow
def test_a_fine_tuned_checkpoint_sets_the_classes_and_its_preprocessing_is_stated(tmp_path):
    model = timm.create_model("test_resnet", num_classes=4)
    save_file(model.state_dict(), tmp_path / "tuned.safetensors")
    stream = torch.random.get_rng_state()
    with pytest.warns(IsvWarning, match="preprocessing of test_resnet is assumed"):
        result = quick(IMAGE, "test_resnet", weights=tmp_path / "tuned.safetensors", preprocess=None)
    assert torch.equal(stream, torch.random.get_rng_state())
    assert result.label == f"class {result.target}"
    assert result.probability == pytest.approx(own_probability(model, result.target), abs=1e-6)
    confirmed = quick(IMAGE, "test_resnet", weights=tmp_path / "tuned.safetensors", preprocess={})
    np.testing.assert_array_equal(confirmed.values, result.values)


def test_an_object_keeps_its_own_size_and_channels_inside_data_parallel():
    model = timm.create_model("test_vit", img_size=(32, 48), in_chans=1, num_classes=2)
    result = quick(IMAGE, torch.nn.DataParallel(model), preprocess={"mean": 0.5, "std": 0.5})
    inputs = torch.tensor(result.image[None, :, :, 0] / 127.5 - 1, dtype=torch.float32)
    assert result.image.shape == (32, 48, 3)
    assert result.probability == pytest.approx(probability(model.eval(), inputs, result.target), abs=1e-3)


def test_features_are_not_taken_for_classes():
    with pytest.raises(IsvError, match=r"no classifier head.*target=Similarity\("):
        quick(model=timm.create_model("test_resnet", num_classes=0))
