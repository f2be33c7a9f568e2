import numpy as np
import pytest
import torch

from isv_xai import IsvError
from isv_xai.models.classes import imagenet_classes, read_labels
from isv_xai.targets.classification import Class
from isv_xai.targets.parsing import read_targets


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
    assert read_targets(torch.tensor(3)) == ([Class(3)], False)
    assert read_targets(np.array([3, 1])) == ([Class(3), Class(1)], True)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("index.json", '{"1": ["n02", "oak, English"], "0": ["n01", "ash"], "2": ["n03", "no"]}'),
        ("config.json", '{"num_labels": 3, "id2label": {"0": "ash", "1": "oak, English", "2": "no"}}'),
        (
            "coco.json",
            '[{"id": 3, "name": "no"}, {"id": 1, "name": "ash"}, {"id": 2, "name": "oak, English"}]',
        ),
        ("names.py", "# trees\nNAMES = {0: 'ash',\n 1: 'oak, English',\n 2: \"no\"}"),
        ("names.txt", "['ash', 'oak, English', 'no']"),
        ("data.yaml", "nc: 3\nnames:\n  0: ash\n  1: oak, English\n  2: no\n"),
        ("labels.txt", "ash\noak, English\nno\n"),
        ("labels.txt", "0 ash\n1 oak, English\n2 no\n"),
        ("labels.txt", "2: no\n0: ash\n1: oak, English\n"),
        ("synset.txt", "n00000001 ash\nn00000002 oak, English\nn00000003 no\n"),
        ("labels.txt", "ash\t0\noak, English\t1\nno\t2\n"),
        ("labels.csv", 'images,name,index\n9,no,2\n8,ash,0\n7,"oak, English",1\n'),
        ("labels.csv", "Nummer;Art\n1;ash\n2;oak, English\n3;no\n"),
        ("labels.csv", 'label\nash\n"oak, English"\nno\n'),
        ("labels.csv", 'ash,"oak, English",no\n'),
    ],
)
def test_label_files_in_the_forms_that_people_have(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_labels(tmp_path / name).names == ["ash", "oak, English", "no"]


@pytest.mark.parametrize("lines", [["10 cents", "20 cents"], ["0", "1", "2"], ["tench, Tinca", "cod, Gadus"]])
def test_names_that_only_look_like_a_table_stay_whole(tmp_path, lines):
    (tmp_path / "labels.txt").write_text("\n".join(lines))
    assert read_labels(tmp_path / "labels.txt").names == lines


@pytest.mark.parametrize(
    ("text", "message"),
    [("id,name\n0,ash\n0,oak\n", "not numbered"), ("0,ash,Esche\n1,oak,Eiche\n", "which column")],
)
def test_a_table_that_leaves_the_names_in_doubt_is_refused(tmp_path, text, message):
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(IsvError, match=message):
        read_labels(tmp_path / "labels.csv")
