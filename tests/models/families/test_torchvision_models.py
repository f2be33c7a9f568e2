import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import models

from isv_xai import Explainer, IsvError, IsvWarning
from tests.classifiers import grid, photo, probability, quick

pytestmark = pytest.mark.filterwarnings(
    "error::isv_xai.IsvWarning", "ignore:The baseline alone", "ignore:.*nothing"
)
IMAGE = Image.fromarray(photo(200, 300))
PUBLISHED = models.SqueezeNet1_1_Weights.DEFAULT
OPTIONS = {"k": 1, "preprocess": None, "segments": grid(1, 2, (224, 224))}


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return models.squeezenet1_1().eval()


def assert_matches(result, model, published=PUBLISHED):
    inputs = published.transforms()(IMAGE)
    np.testing.assert_allclose(result.state["inputs"], inputs, atol=1e-5)
    assert result.probability == pytest.approx(probability(model, inputs, result.target), rel=1e-4)


def test_by_name_with_the_weights_own_transform_and_names(model, monkeypatch):
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: model.state_dict())
    result = quick(IMAGE, "torchvision:squeezenet1_1", target="n02132136", **OPTIONS)
    assert (result.label, result.settings["model"]) == (
        "brown bear",
        "torchvision:squeezenet1_1.IMAGENET1K_V1",
    )
    assert_matches(result, model)


@pytest.mark.slow
def test_an_object_takes_the_transform_of_the_weights_named_or_says_which_it_assumed(model):
    newer = models.ResNet50_Weights.IMAGENET1K_V2  # resizes to 232, not 256
    assert_matches(quick(IMAGE, model, weights=newer, **OPTIONS), model, newer)
    assert_matches(quick(IMAGE, model, **OPTIONS | {"preprocess": newer.transforms()}), model, newer)
    with pytest.warns(IsvWarning, match="SqueezeNet1_1_Weights.IMAGENET1K_V1 is assumed"):
        assert_matches(quick(IMAGE, model, target="tabby", **OPTIONS), model)


def test_a_fine_tuned_checkpoint_by_name(tmp_path):
    tuned = models.squeezenet1_1(num_classes=3).eval()
    torch.save(tuned.state_dict(), tmp_path / "tuned.pt")
    options = OPTIONS | {"preprocess": {}, "weights": tmp_path / "tuned.pt", "output": "logits"}
    result = quick(IMAGE, "torchvision:squeezenet1_1", target=2, **options)
    assert result.label == "class 2"
    assert_matches(result, tuned)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("torchvision:resnet5O", "Did you mean 'resnet50'"),
        ("torchvision:resnet50.V9", "Choose IMAGENET1K_V1, IMAGENET1K_V2"),
        ("torchvision:squeezenet1_1", r"could not be downloaded \(offline\)"),
    ],
)
def test_what_cannot_be_loaded_is_named(name, message, monkeypatch):
    def offline(*_, **__):
        raise OSError("offline")

    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", offline)
    with pytest.raises(IsvError, match=message):
        Explainer(name)


def test_a_vision_transformer_keeps_its_own_size(tmp_path, monkeypatch):
    def small(name, image_size=224, num_classes=3):
        return models.VisionTransformer(image_size, 16, 1, 1, 4, 4, num_classes=num_classes)

    monkeypatch.setattr(models, "get_model", small)
    torch.save(small("", 384).state_dict(), tmp_path / "vit.pt")
    for model, weights in (
        (small("", 384), None),
        ("torchvision:vit_b_16.IMAGENET1K_SWAG_E2E_V1", tmp_path / "vit.pt"),
    ):
        result = quick(IMAGE, model, weights=weights, preprocess={})
        swag = models.ViT_B_16_Weights.IMAGENET1K_SWAG_E2E_V1.transforms()
        np.testing.assert_allclose(result.state["inputs"], swag(IMAGE), atol=1e-5)
