"""fixtures/study_1 is the study below as format 1 left it. Never remake it."""

import shutil

import numpy as np
import pytest

from isv_xai import Explainer
from isv_xai.evaluation import bench
from isv_xai.evaluation.ledger import Ledger
from tests.evaluation.tiny import picture, rows, study

pytestmark = pytest.mark.usefixtures("no_pages")
IMAGES = [(picture(number), number) for number in range(2)]


@pytest.fixture
def earlier(pytestconfig, tmp_path):
    return shutil.copytree(pytestconfig.rootpath / "tests" / "fixtures" / "study_1", tmp_path / "out")


def test_its_explanations_stay_and_the_papers_selector_gives_its_rows_again(earlier, monkeypatch):
    before, files = rows(earlier), {path: path.read_bytes() for path in earlier.glob("explanations/*")}
    monkeypatch.setattr(bench.Bench, "trial", lambda *_: bench.Pace(1, 1))
    monkeypatch.setattr(Explainer, "explain", lambda *_, **__: pytest.fail("explained again"))
    study(IMAGES, earlier, selector="paper")
    after = {(row["image"], row["method"]): row for row in rows(earlier)}
    assert len(before) == 8
    for row in before:
        assert row.items() <= after[row["image"], row["method"]].items()
    assert "occlusion" in study(IMAGES, earlier)["methods"]
    assert files == {path: path.read_bytes() for path in earlier.glob("explanations/*")}


def test_its_evaluations_are_not_paid_for_again(earlier):
    path = min(earlier.glob("cache/*.npz"))
    with np.load(path) as file:
        coalitions, probabilities = np.unpackbits(file["coalitions"], axis=1).astype(bool), file["values"]
    ledger = Ledger(16, lambda: pytest.fail("asked the model"), path)
    assert 1 / (1 + np.exp(-ledger(coalitions))) == pytest.approx(probabilities, rel=1e-12)
