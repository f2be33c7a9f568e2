import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import cosine_similarity

from isv_xai import Explainer, Explanation, IsvError, IsvWarning
from isv_xai.targets import Contrast, Detection, Prompt, Score, Segment, Similarity
from isv_xai.targets.parsing import from_text
from tests.classifiers import RECIPE, grid, normalise, photo, quick, shapley_by_orders, small_net
from tests.targets.test_outputs import Ending
from tests.targets.toys import NAMES, Lists, Queries, embedder, match, run, segmenter, strongest

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")
MASK = np.pad(np.ones((8, 12), bool), ((4, 12), (10, 2)))
BOX = (5, 6, 17, 19)
OTHER = photo(seed=3)


@dataclass
class Case:
    model: Any
    target: Any
    worth: Any  # from the model's output for one image to the number
    quantity: str
    options: dict = field(default_factory=dict)


def spread(logits):
    return logits.max(1).values - logits.min(1).values


def detecting(model, target, box=None, label=None):
    found, kind = strongest(run(model), label)
    return Case(model, target, lambda out: match(out, box or found, kind), "match", {"labels": NAMES})


def segmenting():
    predicted = run(segmenter()).argmax(1)[0] == 1
    return Case(segmenter(), Segment(1), lambda z: z.softmax(1)[0, 1][predicted].mean(), "probability")


CASES = {
    "contrast": lambda: Case(
        small_net(),
        Contrast("owl", 0),
        lambda z: z[0, [2, 0]].softmax(0)[0],
        "probability",
        {"labels": NAMES},
    ),
    "contrast of independent classes": lambda: Case(
        small_net(),
        Contrast(2, 0),
        lambda z: z[0, 2].sigmoid() / z[0, [2, 0]].sigmoid().sum(),
        "probability",
        {"output": "multilabel"},
    ),
    "score": lambda: Case(small_net(), Score(1), lambda z: z[0, 1], "score"),
    "image": lambda: Case(
        embedder(),
        Similarity(OTHER),
        lambda z: cosine_similarity(z, run(embedder(), normalise(OTHER))),
        "cosine",
    ),
    "vector": lambda: Case(
        embedder(), Similarity([*range(8)]), lambda z: cosine_similarity(z, torch.arange(8.0)[None]), "cosine"
    ),
    "strongest query": lambda: detecting(Queries(), None),
    "query by class": lambda: detecting(Queries(), "dog", label=1),
    "query by box": lambda: detecting(Queries(), Detection(box=BOX, label="dog"), BOX, 1),
    "listed detection": lambda: detecting(Lists(), Detection()),
    "predicted pixels": segmenting,
    "given mask": lambda: Case(
        segmenter(), Segment(2, mask=MASK), lambda z: z.softmax(1)[0, 2][MASK].mean(), "probability"
    ),
    "coarse single map": lambda: Case(
        segmenter(1, 2), Segment(1, MASK), lambda z: z.sigmoid()[0, 0][MASK[::2, ::2]].mean(), "probability"
    ),
    "function": lambda: Case(small_net(), spread, spread, "score"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_target_gives_the_values_of_its_own_game_and_survives_a_file(name, tmp_path):
    case = CASES[name]()

    def worth(inputs):
        return float(case.worth(run(case.model, inputs)))

    quick(model=case.model, target=case.target, **case.options).save(tmp_path / "a.npz")
    result, inputs = Explanation.load(tmp_path / "a.npz"), normalise(photo())
    truth = shapley_by_orders(worth, inputs, torch.zeros(1), grid(2, 2))
    assert np.abs(truth).max() > 1e-3
    np.testing.assert_allclose(result.values, truth, atol=1e-5)
    assert [result.score, result.baseline_score] == pytest.approx(
        [worth(inputs), worth(0 * inputs)], abs=1e-5
    )
    assert (result.quantity, result.claim) == (case.quantity, None)
    assert result.probability == (result.score if case.quantity == "probability" else None)
    assert ("%" in repr(result)) == (case.quantity == "probability")

    another = Explainer(case.model, preprocess=RECIPE, backend="torch", **case.options)
    game = another.game(result, target=spread if name == "function" else None)
    shown = np.array([True, False, False, True])
    assert game([shown]) == pytest.approx([worth(inputs * torch.tensor(shown[grid(2, 2)]))], abs=1e-5)


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).with_name("saved").iterdir()), ids=lambda file: file.stem
)
def test_a_target_that_version_0_1_saved_is_replayed(file):
    case, result = CASES[file.stem.replace("_", " ")](), Explanation.load(file)
    game = Explainer(case.model, preprocess=RECIPE, backend="torch", **case.options).game(result)
    shown = np.array([True, False, False, True])
    inputs = normalise(photo()) * torch.tensor(shown[grid(2, 2)])
    assert game([shown]) == pytest.approx([float(case.worth(run(case.model, inputs)))], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["contrast", "image", "strongest query", "listed detection", "predicted pixels", "function"]
)
def test_a_target_is_estimated_and_refined_on_openvino(name):
    case = CASES[name]()
    options = {"preprocess": RECIPE, "segments": grid(3, 3), **case.options}
    truth = quick(model=case.model, target=case.target, **options).values
    explainer = Explainer(case.model, budget=100, estimator="surrogate", **options)
    result = explainer.refine(explainer.explain(photo(), 2, target=case.target), budget=200)
    assert (result.backend, result.settings["fallback"], result.evaluations) == (
        "openvino float32",
        None,
        300,
    )
    assert np.linalg.norm(result.values - truth) < 0.15 * np.linalg.norm(truth)
    assert result.values.sum() == pytest.approx(result.score - result.baseline_score)


def test_a_contrast_of_a_pooled_head_has_the_difference_of_two_classes_parts():
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(3, 4, 8, 8), torch.nn.Tanh(), torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
    model = torch.nn.Sequential(*layers, torch.nn.Linear(4, 3, bias=False))
    options = {"model": model, "segments": grid(3, 4), "budget": 90}
    state = quick(target=Contrast(2, 0), **options).state
    np.testing.assert_allclose(state["samples/parts"].sum(axis=1), state["samples/precise"], atol=1e-5)
    assert not quick(target=Similarity([1, 2, 3]), **options).state["samples/parts"].size


def test_a_contrast_defaults_to_the_runner_up_and_leaves_the_claim_to_the_class():
    first, second, _ = run(small_net())[0].argsort(descending=True).tolist()
    contrast, alone = quick(target=[Contrast(), None], labels=NAMES)
    assert contrast.label == f"{NAMES[first]} rather than {NAMES[second]}"
    assert (contrast.claim, alone.claim) == (None, quick(labels=NAMES).claim)


def test_boxes_and_masks_count_in_the_originals_pixels():
    original = photo(48, 96)  # the model sees columns 24 to 72, at half size
    box = (34, 12, 58, 38)
    result = quick(original, Queries(), target=Detection(1, box), labels=NAMES)
    assert result.target_box == box
    assert result.score == pytest.approx(match(run(Queries(), torch.tensor(result.state["inputs"])), BOX, 1))
    mask = np.pad(MASK.repeat(2, 0).repeat(2, 1), ((0, 0), (24, 24)), constant_values=True)
    result = quick(original, segmenter(), target=Segment(1, Image.fromarray(mask)))
    np.testing.assert_array_equal(result.target_mask, MASK)


def test_a_map_may_have_its_classes_last_or_be_probabilities():
    expected, model = quick(model=segmenter(), target=Segment(1)).values, segmenter()
    for ending in (lambda z: z.permute(0, 2, 3, 1), lambda z: {"aux": -z, "out": z.softmax(1)}):
        result = quick(model=lambda batch, ending=ending: ending(model(batch)), target=Segment(1))
        np.testing.assert_allclose(result.values, expected, atol=1e-6)


def test_a_function_is_passed_again_and_another_is_refused():
    result = quick(target=spread, segments=grid(3, 3), estimator="permutation", budget=60)
    explainer = Explainer(small_net(), preprocess=RECIPE, backend="torch", budget=60)
    with pytest.raises(IsvError, match="target=function"):
        explainer.refine(result)
    with pytest.raises(IsvError, match="its function as target="):
        explainer.refine(result, target=lambda z: z[:, 0])
    assert explainer.refine(result, target=spread).evaluations > result.evaluations


@pytest.mark.parametrize(
    ("model", "target"),
    [(Queries, None), (segmenter, Segment(1)), (embedder, Similarity(OTHER)), (small_net, spread)],
)
def test_the_model_is_checked_for_every_target(model, target):
    noisy = model()
    noisy.register_forward_pre_hook(lambda _, given: given[0] + torch.randn_like(given[0]))
    with pytest.raises(IsvError, match="is random"):
        quick(model=noisy, target=target)


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (segmenter, None, r"target=Segment\('person'\)"),
        (
            lambda: Ending(lambda z: {"last_hidden_state": z, "pooler_output": z}),
            None,
            r"target=Similarity\(",
        ),
        (Queries, Score(0), r"target=Detection\('cat'\)"),
        (small_net, Detection(), "returns no detections"),
        (small_net, Segment(), "no map of classes"),
        (small_net, Prompt("a", ["b"]), "CLIP-style"),
        (small_net, Contrast(1, 1), "twice"),
        (small_net, [0, Score(0)], "separate calls"),
        (small_net, [0, spread], "separate calls"),
        (small_net, lambda z: z, r"returned shape \(1, 3\)"),
        (small_net, lambda z: z.nothing, "target= failed"),
        (small_net, Score, "not a class"),
        (embedder, Similarity([1, 2]), "Pass 8"),
        (embedder, Similarity(np.ones((2, 8))), "several vectors"),
        (segmenter, Similarity(OTHER), "not one vector"),
        (segmenter, Segment(1, np.ones((5, 5))), r"the original image's, \(24, 24\)"),
        (segmenter, Segment(1, np.zeros((24, 24))), "is empty"),
        (Lists, Detection(7), "detects no 'class 7'. It finds"),
        (Lists, Detection(box=(30, 30, 40, 40)), "lies outside"),
    ],
)
def test_a_target_that_does_not_suit_gets_one_line(model, target, message):
    with pytest.raises(IsvError, match=message) as caught:
        quick(model=model(), target=target)
    assert "\n" not in str(caught.value)


def test_what_is_assumed_is_said():
    with pytest.warns(IsvWarning, match="output='multilabel'"):
        quick(model=Queries())
    with pytest.warns(IsvWarning, match="best match for 'cat' is only"):
        quick(model=Queries(), labels=NAMES, target=Detection("cat", (11, 11, 13, 13)))
    with pytest.warns(IsvWarning, match="returns class scores"):
        quick(labels=NAMES, target=Similarity(OTHER))


def test_a_target_is_read_from_text_and_nothing_in_it_is_run():
    assert from_text("Detection('cat', box=[1, 2, 3, 4])") == Detection("cat", (1, 2, 3, 4))
    assert from_text("contrast(tabby, 3)") == Contrast("tabby", 3)
    assert from_text(r"Similarity('C:\new\a.jpg')").other == r"C:\new\a.jpg"
    assert from_text("crane (bird)") == "crane (bird)"
    for text in ("Score(print(1))", "Score(0", "Score(0, 1)", "Score(0)(1)", "Detection(box=(3, 3, 1, 1))"):
        with pytest.raises(IsvError):
            from_text(text)


def test_targets_load_no_torch():
    script = "import sys, isv_xai.targets.parsing; assert 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
