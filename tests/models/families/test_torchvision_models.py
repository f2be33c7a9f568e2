import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import models

from isv_xai import Explainer, IsvError, IsvWarning
from isv_xai.models.classifiers import load_classifier
from isv_xai.models.layers import working_size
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


def reloaded(architecture, state, folder):
    torch.save(state, folder / "weights.pt")
    return load_classifier(f"torchvision:{architecture}", folder / "weights.pt", None, None, "auto", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("architecture", "options", "old_names"),
    [
        ("mnasnet0_5", {}, {}),
        ("densenet121", {}, {".norm1.": ".norm.1.", ".conv2.": ".conv.2."}),
        ("lraspp_mobilenet_v3_large", {"num_classes": 2, "weights_backbone": None}, {}),
        ("ssdlite320_mobilenet_v3_large", {"num_classes": 3, "weights_backbone": None}, {}),
        (
            "fasterrcnn_mobilenet_v3_large_fpn",
            {"num_classes": 4, "weights_backbone": None},
            {"head.conv.0.0.": "head.conv."},
        ),
    ],
)
def test_files_with_old_names_or_other_classes_load_whole(tmp_path, architecture, options, old_names):
    state = saved = models.get_model(architecture, **options).state_dict()
    for new, old in old_names.items():
        saved = {key.replace(new, old): value for key, value in saved.items()}
    classifier = reloaded(architecture, saved, tmp_path)
    torch.testing.assert_close(classifier.model.state_dict(), state, rtol=0, atol=0)
    assert bool(classifier.classes.names) == ("num_classes" not in options)


def test_a_segmenter_whose_auxiliary_head_was_not_replaced(tmp_path):
    model = models.segmentation.deeplabv3_mobilenet_v3_large(weights_backbone=None, aux_loss=True)
    model.classifier[4] = torch.nn.Conv2d(256, 2, 1)
    classifier = reloaded("deeplabv3_mobilenet_v3_large", model.state_dict(), tmp_path)
    torch.testing.assert_close(classifier.model.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_detector_works_at_its_own_size_and_takes_a_large_photograph():
    model = models.detection.fasterrcnn_mobilenet_v3_large_fpn(weights_backbone=None).eval()
    for size in ((60, 80), (40, 200)):
        resized = model.transform([torch.zeros(3, *size)])[0].image_sizes[0]
        assert working_size(torch.nn.Sequential(model), size) == pytest.approx(resized, abs=1)
    geometry = load_classifier(model, None, None, None, "auto", 1).preprocessing.geometry
    assert [geometry(size)[0] for size in ((4096, 3072), (640, 480))] == [(2048, 1536), (640, 480)]
