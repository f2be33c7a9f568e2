import numpy as np
import pytest
from PIL import Image

from isv_xai import IsvError
from isv_xai.images.frames import Frame
from tests.explanations import two_clusters

EVIDENCE = 0.79
CROPPED = Frame((96, 64), (16, 0, 80, 64))  # each tile is 16 pixels of the original


@pytest.mark.parametrize(
    ("box", "value"),
    [
        ((16, 0, 32, 16), 0.16),
        ((0, 0, 40, 16), 0.16 + 0.15 / 2),
        ([16.0, 0, 20.5, 16], 0.16 * 4.5 / 16),
        (np.array([[64, 16, 80, 32]]), 0),  # this tile counts against the class
        ((0, 0, 16, 64), 0),  # cropped off
        ((-5, -5, 500, 500), EVIDENCE),
    ],
)
def test_a_box_on_the_original_holds_its_regions_evidence_by_area(box, value):
    assert two_clusters(frame=CROPPED).share(box).value == pytest.approx(value / EVIDENCE)


def test_a_pieces_mask_holds_its_share_in_any_form(tmp_path):
    result = two_clusters(frame=CROPPED)
    mask = result.mask(result.groups[1].regions)
    Image.fromarray(mask).save(tmp_path / "mask.png")
    for form in (
        mask,
        mask.tolist(),
        mask[None] * np.uint8(255),
        Image.fromarray(mask),
        tmp_path / "mask.png",
    ):
        assert result.share(form).value == pytest.approx(0.24 / EVIDENCE)
    assert result.share(~mask).value == pytest.approx(0.55 / EVIDENCE)


def test_the_error_is_that_of_a_ratio_widened_for_neighbours():
    result = two_clusters()
    share = 0.16 / EVIDENCE
    independent = 0.001 / EVIDENCE * np.sqrt((1 - share) ** 2 + 14 * share**2)
    assert result.share((0, 0, 8, 8)).error == pytest.approx(1.5 * independent, rel=0.1)
    assert result.share((0, 0, 32, 32)) == pytest.approx((1, 0))
    assert str(two_clusters(values_error=np.zeros(16)).share((0, 0, 8, 8))) == "20.3% ± 0.0%"


def test_without_evidence_there_is_no_share():
    assert np.isnan(two_clusters(values_error=np.ones(16)).share((0, 0, 8, 8))).all()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ((0, 0, 8), "four finite numbers"),
        ((0, 0, np.nan, 8), "four finite numbers"),
        ((40, 40, 20, 10), "holds no part.*left, top, right, bottom.*96×64"),
        ((100, 0, 120, 8), "holds no part"),
        ((0.1, 0.2, 0.5, 0.9), "fractions"),
        ([(0, 0, 8, 8), (8, 8, 16, 16)], "one box"),
        ([(0, 0), 8], "neither a mask"),
        (np.ones((96, 64), bool), r"shape \(96, 64\)"),
        (None, "NoneType"),
    ],
)
def test_what_is_no_mask_or_box_is_refused(given, cause):
    with pytest.raises(IsvError, match=cause):
        two_clusters(frame=CROPPED).share(given)
