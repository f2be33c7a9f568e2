import numpy as np
import pytest
import torch

from isv_xai import IsvError
from isv_xai.models.classes import read_labels, read_targets
from isv_xai.models.families.imagenet import imagenet_classes


@pytest.mark.parametrize("name", ["brown bear", "Brown_Bear", "Ursus arctos", "n02132136", "294", 294])
def test_a_class_answers_to_its_name_synonyms_id_and_index(name):
    assert imagenet_classes().index(name) == 294


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("crane", "ambiguous: it names 134 .* and 517"),
        ("brwn bear", "Did you mean 'brown bear'"),
        ("bear", "Did you mean 'brown bear', 'American black bear'"),
        (-1, "from 0 to 999"),
        ("1000", "from 0 to 999"),
    ],
)
def test_unknown_and_ambiguous_classes_are_named(name, message):
    with pytest.raises(IsvError, match=message):
        imagenet_classes().index(name)


def test_text_is_a_name_before_it_is_an_index():
    classes = read_labels({"1": 0, "0": 1, "2": 2})
    assert (classes.index("1"), classes.index(1)) == (0, 1)


@pytest.mark.parametrize(
    "labels", [("żuk", "cat"), np.array(["żuk", "cat"]), {1: "cat", 0: "żuk"}, {"cat": 1, "żuk": 0}]
)
def test_labels_in_any_collection(labels):
    assert read_labels(labels).names == ["żuk", "cat"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "żuk\ncat".encode()),
        ("a.txt", "żuk \r\ncat\r\n\r\n".encode("utf-16")),
        ("a.JSON", '["żuk", "cat"]'.encode("utf-8-sig")),
        ("a.json", '{"1": "cat", "0": "żuk"}'.encode()),
    ],
)
def test_labels_in_a_file(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_labels(tmp_path / name).names == ["żuk", "cat"]


@pytest.mark.parametrize("labels", [[], {"a", "b"}, {1: "a", 2: "b"}, [["a"]], 3])
def test_labels_without_a_clear_order_are_refused(labels):
    with pytest.raises(IsvError, match="labels="):
        read_labels(labels)


def test_targets_may_be_tensors():
    assert read_targets(torch.tensor(3)) == ([3], False)
    assert read_targets(np.array([3, 1])) == ([3, 1], True)
