"""What a command says that it understood, and `check`."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

from isv_xai import Explainer, IsvWarning
from tests.classifiers import RECIPE, grid, photo, small_net
from tests.explaining.test_counterfactual import IMAGE, Scales, explainer
from tests.models.families.test_model_files import write_onnx

pytestmark = pytest.mark.filterwarnings("ignore:The baseline alone")


def test_a_check_gives_the_models_own_predictions_and_the_image_that_explain_uses():
    checker = Explainer(small_net(), preprocess=RECIPE, segments=grid(2, 2), backend="torch")
    check, result = checker.check(photo()), checker.explain(photo(), 2)
    expected = (
        small_net().eval()(torch.tensor(result.state["inputs"])[None])[0].softmax(0).sort(descending=True)
    )
    assert [each.index for each in check.top] == expected.indices.tolist()[:5]
    assert [each.score for each in check.top] == pytest.approx(expected.values.tolist()[:5], abs=1e-5)
    assert (check.score, check.baseline_score) == pytest.approx((result.score, result.baseline_score))
    assert (check.settings["backend"], check.regions, check.evaluations) == (result.backend, 4, 16)
    np.testing.assert_array_equal(check.image, result.image)


def test_what_nobody_stated_is_marked():
    model = Scales([3, 0.1, 0.2, 0.3], 1)
    assert explainer(model).check(IMAGE).assumed == ()
    with pytest.warns(IsvWarning, match="does not say how its input is made"):
        check = Explainer(model, segments=4).check(IMAGE)
    assert check.assumed == ("input_size", "scaling", "output") and check.line.count("(assumed)") == 3
    assert "0–1 (assumed; state it with preprocess=)" in str(check) and "does not say" in check.warnings[0]


def test_a_check_costs_few_evaluations_and_forecasts_the_whole_budget(monkeypatch):
    model = Scales(np.ones(64), 30)
    monkeypatch.setattr("isv_xai.explaining.dry_run.monotonic", lambda: model.seen / 100)
    check = explainer(model, budget=5000).check(IMAGE)
    assert model.seen < 150 and check.expected_seconds == pytest.approx(50, abs=0.1)


def test_class_names_stay_text_in_a_notebook():
    names = ["<b>", "<i>", "<script>"]
    html = Explainer(Scales([3, 1, 1, 1], 1), preprocess={}, labels=names).check(IMAGE)._repr_html_()
    assert "<script>" not in html and "&lt;script&gt;" in html


@pytest.mark.slow
def test_the_commands_start_with_what_they_understood(cli, tmp_path):
    Image.fromarray(photo()).save(image := tmp_path / "photo.png")
    flags = [image, "--model", write_onnx(tmp_path / "a.onnx", (1, 3, 16, 24)), "--segments", 4]
    first, second, *_ = cli("explain", *flags, "-k", 2).stderr.splitlines()
    assert "a.onnx: 24×16" in first and "0–1 (assumed)" in first and second.startswith("Warning:")
    document = json.loads(cli("check", *flags, "--json", "--figure", tmp_path / "seen.png").stdout)
    assert "scaling" in document["assumed"] and document["top"][0]["label"] == document["label"]
    assert Image.open(tmp_path / "seen.png").size == (24, 16)
    assert "would overwrite an input" in cli("check", *flags, "--figure", image).stderr
