"""ONNX files laid out as Ultralytics exports them, with its metadata."""

import warnings

import numpy as np
import onnx
import pytest
import torch

from isv_xai import IsvError
from isv_xai.targets import Segment
from tests.classifiers import quick
from tests.targets.test_detectors import (
    CANDIDATES,
    FINISHED,
    IMAGE,
    INPUTS,
    SIDES,
    Detector,
    assert_explains_the_top_detection,
    centred,
    columns,
    rows,
)
from tests.targets.toys import NAMES

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::isv_xai.IsvWarning", "ignore:The baseline alone"),
]


def explained(folder, form, target=None, **metadata):
    path = folder / "yolo.onnx"
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(Detector(form), INPUTS[None], path, dynamo=False)
    graph = onnx.load(path)
    stated = {"author": "Ultralytics", "names": dict(enumerate(NAMES)), "imgsz": [24, 32], "stride": 8}
    onnx.helper.set_model_props(graph, {key: str(value) for key, value in (stated | metadata).items()})
    onnx.save(graph, path)
    return quick(IMAGE, path, target=target, preprocess=None, baseline="black", backend="auto")


def quarter_turned(boxes, scores):
    return columns(centred(boxes)[..., [0, 1, 3, 2]], scores, 0 * scores[..., 0] + np.pi / 2)


@pytest.mark.parametrize(
    ("form", "metadata"),
    [
        (CANDIDATES["columns"], {"task": "detect"}),
        (CANDIDATES["mask weights"], {"task": "segment"}),
        (CANDIDATES["keypoints"], {"task": "pose", "kpt_shape": [1, 3]}),
        (FINISHED["end to end"], {"task": "detect", "end2end": True}),
        (
            lambda b, s: rows(centred(b) / SIDES, *s.max(2)),
            {"task": "detect", "head": "RTDETRDecoder", "end2end": True},
        ),
    ],
    ids=["detect", "segment", "pose", "end to end", "RT-DETR"],
)
def test_a_file_that_states_its_task_needs_no_option_and_gives_no_warning(tmp_path, form, metadata):
    result = explained(tmp_path, form, **metadata)
    assert_explains_the_top_detection(result, best_class_only="end2end" in metadata)
    assert result.label in NAMES


def test_rotated_boxes_are_read_as_the_upright_ones_around_them(tmp_path):
    with pytest.warns(UserWarning, match="rotated"):
        result = explained(tmp_path, quarter_turned, task="obb")
    assert_explains_the_top_detection(result, best_class_only=False)


def test_a_segmenters_prototypes_are_refused(tmp_path):
    with pytest.raises(IsvError, match="prototypes"):
        explained(tmp_path, CANDIDATES["mask weights"], Segment(), task="segment")
