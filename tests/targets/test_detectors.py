"""One toy detector in every form of output, against torchvision's box arithmetic."""

import numpy as np
import pytest
import torch
from torchvision.ops import box_convert, box_iou

from isv_xai import Explainer, Explanation, IsvError, IsvWarning
from isv_xai.targets import Detection, Segment
from tests.classifiers import grid, photo, quick, shapley_by_orders
from tests.targets.toys import NAMES, Lists

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone")
HEIGHT, WIDTH = 24, 32
IMAGE, SIDES = photo(HEIGHT, WIDTH), torch.tensor([WIDTH, HEIGHT] * 2)
INPUTS = torch.tensor(IMAGE).permute(2, 0, 1) / 255
OPTIONS = {"preprocess": {"input_size": (HEIGHT, WIDTH)}, "baseline": "black", "labels": NAMES}


class Detector(torch.nn.Module):
    """48 candidates. `form` packs their corners and their scores for three classes into an output."""

    def __init__(self, form):
        super().__init__()
        torch.manual_seed(2)
        self.form, self.layer = form, torch.nn.Conv2d(3, 7, 4, 4).requires_grad_(False)

    def forward(self, batch):
        numbers = (5 * self.layer(batch - 0.5)).flatten(2).transpose(1, 2).sigmoid()
        centres, sizes = 8 + 8 * numbers[..., :2], 4 + 10 * numbers[..., 2:4]
        return self.form(torch.cat([centres - sizes / 2, centres + sizes / 2], 2), numbers[..., 4:])


def centred(boxes):
    return box_convert(boxes, "xyxy", "cxcywh")


def rows(*parts):
    return torch.cat([part[..., None] if part.ndim == 2 else part for part in parts], 2)


def columns(*parts):
    return rows(*parts).transpose(1, 2)


def with_objectness(boxes, scores):
    objectness = scores.amax(2, keepdim=True).sqrt()
    return rows(centred(boxes), objectness, scores / objectness)


def prototypes(scores):
    return scores.transpose(1, 2).reshape(-1, 3, 6, 8)[:, :2]


def passing(boxes, scores):
    """For each image, its own number of detections."""
    for box, score, label in zip(boxes, *scores.max(2), strict=True):
        yield box[score > 0.01], score[score > 0.01], label[score > 0.01]


def explained(form, target=None, **options):
    return quick(IMAGE, Detector(form), target=target, **OPTIONS | options)


def assert_explains_the_top_detection(result, *, best_class_only):
    plain = Detector(lambda boxes, scores: (boxes[0], scores[0]))
    boxes, scores = plain(INPUTS[None])
    best, label = divmod(int(scores.argmax()), 3)

    def worth(inputs):
        found, own = plain(inputs[None])
        own = own * (own == own.amax(1, keepdim=True)) if best_class_only else own
        return float((own[:, label] * box_iou(found, boxes[best][None])[:, 0]).max())

    assert (result.quantity, result.target) == ("match", label)
    assert result.score == pytest.approx(float(scores.max()), abs=1e-5)
    assert result.target_box == pytest.approx(boxes[best].tolist(), abs=0.01)
    truth = shapley_by_orders(worth, INPUTS, torch.zeros(1), grid(2, 2, (HEIGHT, WIDTH)))
    np.testing.assert_allclose(result.values, truth, atol=1e-5)


CANDIDATES = {
    "columns": lambda b, s: columns(centred(b), s),
    "rows": lambda b, s: rows(centred(b), s),
    "rows with objectness": with_objectness,
    "columns with objectness": lambda b, s: with_objectness(b, s).transpose(1, 2),
    "beside feature maps": lambda b, s: (with_objectness(b, s), [prototypes(s)]),
    "keypoints": lambda b, s: columns(centred(b), s, b[..., :2], s[..., :1]),
    "mask weights": lambda b, s: (columns(centred(b), s, s[..., :2]), prototypes(s)),
    "named boxes and scores": lambda b, s: {"scores": s, "boxes": b},
    "scores as columns": lambda b, s: (b, s.transpose(1, 2)),
}
FINISHED = {
    "end to end": lambda b, s: rows(b, *s.max(2)),
    "end to end with mask weights": lambda b, s: (rows(b, *s.max(2), s[..., :2]), prototypes(s)),
    "other names": lambda b, s: {"det_classes": s.argmax(2), "det_scores": s.amax(2), "det_boxes": b},
    "tuple": lambda b, s: (b, s.argmax(2), s.amax(2)),
    "scored boxes and labels": lambda b, s: {"dets": rows(b, s.amax(2)), "labels": s.argmax(2)},
    "rows for each image": lambda b, s: [rows(*(x[None] for x in each))[0] for each in passing(b, s)],
    "lists for each output": lambda b, s: tuple(map(list, zip(*passing(b, s), strict=True))),
}


@pytest.mark.parametrize("name", [*CANDIDATES, *FINISHED])
def test_every_form_gives_the_top_detection_and_says_what_it_assumed(name):
    with pytest.warns(IsvWarning, match=r"is assumed. Confirm with Detection\(format="):
        result = explained((CANDIDATES | FINISHED)[name])
    assert_explains_the_top_detection(result, best_class_only=name in FINISHED)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["columns", "end to end", "other names", "scores as columns"])
def test_a_form_is_compiled_with_its_model(name):
    options = {"segments": grid(3, 3, (HEIGHT, WIDTH)), "budget": 200, "estimator": "surrogate"}
    target, form = Detection(format="cxcywh" if name == "columns" else "xyxy"), (CANDIDATES | FINISHED)[name]
    compiled = explained(form, target, backend="openvino", **options)
    exact = explained(form, target, segments=options["segments"], budget=512)
    assert (compiled.backend, compiled.settings["fallback"]) == ("openvino float32", None)
    np.testing.assert_allclose(compiled.values, exact.values, atol=0.1 * exact.score)


@pytest.mark.parametrize("unit", ["", "n"])
@pytest.mark.parametrize("order", ["xyxy", "xywh", "cxcywh", "yxyx"])
def test_a_stated_format_is_followed_and_saved(order, unit, tmp_path):
    def form(boxes, scores):
        boxes = boxes / SIDES if unit else boxes
        boxes = boxes[..., [1, 0, 3, 2]] if order == "yxyx" else box_convert(boxes, "xyxy", order)
        return columns(boxes, scores)

    explained(form, Detection(format=order + unit)).save(tmp_path / "a.npz")
    result = Explanation.load(tmp_path / "a.npz")
    assert_explains_the_top_detection(result, best_class_only=False)
    game = Explainer(Detector(form), backend="torch", **OPTIONS).game(result)
    assert game(np.ones((1, 4), bool)) == pytest.approx([result.score])


def test_listed_boxes_under_one_are_read_as_shares():
    def form(boxes, scores):
        keys = ("boxes", "scores", "labels")
        return [dict(zip(keys, each, strict=True)) for each in passing(boxes / SIDES, scores)]

    with pytest.warns(IsvWarning, match="'xyxyn' is assumed"):
        assert_explains_the_top_detection(explained(form), best_class_only=True)


@pytest.mark.parametrize(("name", "words"), [("columns", "without"), ("rows with objectness", "after an")])
def test_without_names_the_objectness_follows_the_orientation(name, words):
    with pytest.warns(IsvWarning, match=f"read as 3 classes {words} objectness. Pass labels="):
        result = explained(CANDIDATES[name], Detection(format="cxcywh"), labels=None)
    assert_explains_the_top_detection(result, best_class_only=False)


def test_packed_logits_are_read_when_stated():
    result = explained(lambda b, s: columns(b, s.logit()), Detection(format="xyxy"), output="multilabel")
    assert_explains_the_top_detection(result, best_class_only=False)


@pytest.mark.parametrize(
    ("form", "box_format", "message"),
    [
        (CANDIDATES["columns"], "xyxy", "negative width.*could be .*'cxcywh'"),
        (CANDIDATES["columns"], "cxcywhn", "outside the model's 24×32 input"),
        (lambda b, s: columns(centred(b) / SIDES, s), None, "too small to be in pixels.*'cxcywhn'"),
        (lambda b, s: rows(20 * b, *s.max(2)), None, "No format fits"),
        (lambda b, s: (b, s.argmax(2).float(), s.amax(2)), None, "no whole numbers"),
        (lambda b, s: columns(centred(b), s, s), None, "6 scores for each box, but 3 class names"),
        (lambda b, s: columns(centred(b), s.logit()), None, "output='multilabel'"),
        (lambda b, s: prototypes(s)[:, 0].repeat(1, 1, 2)[:, :, :7].repeat(1, 2, 1), None, r"Segment\("),
    ],
)
def test_what_cannot_be_these_boxes_is_refused(form, box_format, message):
    with pytest.raises(IsvError, match=message):
        explained(form, Detection(format=box_format))


def test_an_unknown_format_is_refused_and_an_unstated_one_is_not_spelled():
    with pytest.raises(IsvError, match="one of xyxy, xyxyn"):
        Detection(format="ltrb")
    assert repr(Detection("cat")) == "Detection(label='cat', box=None)"


@pytest.mark.parametrize(
    "form",
    [
        CANDIDATES["mask weights"],
        lambda b, s: CANDIDATES["mask weights"](b, s)[::-1],
        lambda b, s: (b[:, :3], *s[:, :3].max(2), s.transpose(1, 2).reshape(-1, 3, 6, 8)),
        lambda b, s: {"pred_masks": prototypes(s), "iou_scores": s[:, :2, 0]},
        lambda b, s: {"protos": prototypes(s), "features": s[:, 0]},
        lambda b, s: (s[:, :2], prototypes(s)),
    ],
    ids=["prototypes", "prototypes first", "instance masks", "scored masks", "named prototypes", "queries"],
)
def test_the_masks_of_objects_are_no_classes(form):
    with pytest.raises(IsvError, match="instances or their prototypes"):
        explained(form, Segment())


def test_unnamed_queries_are_read_if_they_fit_the_class_names():
    def form(boxes, scores):
        return scores[:, :2], prototypes(scores)

    with pytest.warns(IsvWarning, match="each query's class logits"):
        result = explained(form, Segment("a", np.ones((HEIGHT, WIDTH))), labels=["a", "b"])
    logits, masks = Detector(form)(INPUTS[None])
    masks = torch.nn.functional.interpolate(masks, (HEIGHT, WIDTH), mode="bilinear").sigmoid()
    scores = torch.einsum("qc,qhw->chw", logits[0].softmax(1)[:, :2], masks[0])
    assert result.score == pytest.approx(float((scores[0] / scores.sum(0)).mean()), abs=1e-5)


def test_head_chooses_a_map_of_classes_beside_detections():
    result = explained(CANDIDATES["mask weights"], Segment(1, np.ones((24, 32))), head=1, labels=None)
    expected = Detector(lambda _, scores: prototypes(scores))(INPUTS[None])[0, 1].mean()
    assert result.score == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda b, s: rows(b, *s.max(2))[:, 0], "a detector's box"),
        (lambda b, s: {"scores": s.amax(2), "ids": s.argmax(2)}, "confidences of detections"),
    ],
)
def test_a_box_or_a_confidence_is_no_class_in_silence(form, message):
    with pytest.warns(IsvWarning) as caught:
        explained(form, labels=None)
    assert any(message in str(each.message) for each in caught)


def test_a_list_mixes_names_and_detections():
    by_name, by_target = quick(model=Lists(), labels=NAMES, target=["dog", Detection("dog")])
    np.testing.assert_array_equal(by_name.values, by_target.values)
