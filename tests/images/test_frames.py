import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from isv_xai import IsvError
from isv_xai.images.frames import Frame
from tests.explanations import two_clusters


def test_a_centre_crop_of_a_larger_image():
    result = two_clusters(frame=Frame((200, 100), (60, 10, 140, 90)))
    assert result.boxes() == [(60, 10, 80, 30), (120, 70, 140, 90), (60, 30, 80, 50)]
    expected = np.zeros((100, 200), bool)
    expected[10:50, 60:80] = expected[70:90, 120:140] = True
    assert np.array_equal(result.mask(), expected)


def test_a_stretched_image_agrees_with_pillow():
    result = two_clusters(frame=Frame((301, 77), (0, 0, 301, 77)))
    small = Image.fromarray(np.isin(result.segments, result.regions))
    assert np.array_equal(result.mask(), small.resize((301, 77), Image.Resampling.NEAREST))


def test_a_crop_that_padded_the_image_is_cut_to_it():
    result = two_clusters(frame=Frame((24, 24), (-4, -4, 28, 28)))
    assert result.boxes() == [(0, 0, 4, 4), (20, 20, 24, 24), (0, 4, 4, 12)]


def test_a_region_smaller_than_a_pixel_still_gets_one():
    result = two_clusters(frame=Frame((2, 2), (0, 0, 2, 2)))
    assert result.mask([2]).tolist() == [[False, True], [False, False]]
    assert result.boxes([2]) == [(1, 0, 2, 1)]


@given(st.integers(1, 90), st.integers(1, 90), st.floats(-0.2, 0.4), st.integers(0, 15))
def test_a_box_is_the_tight_box_of_its_mask(width, height, margin, region):
    frame = Frame((width, height), (margin * width, 0, (1 - margin) * width, height))
    rows, columns = np.indices((32, 32))
    result = two_clusters(frame=frame, segments=(2 * rows + columns) // 6)
    assert result.boxes([region]) == [Image.fromarray(result.mask([region])).getbbox()]


def test_no_regions_give_an_empty_mask():
    assert not two_clusters().mask([]).any()


@pytest.mark.parametrize("region", [16, -1, 1.5, True])
def test_an_unknown_region_is_refused(region):
    with pytest.raises(IsvError, match="from 0 to 15"):
        two_clusters().mask([region])


@pytest.mark.parametrize("box", [(5, 0, 5, 9), (10, 0, 20, 9), (0, 0, np.inf, 9), (np.nan, 0, 9, 9)])
def test_a_frame_must_hold_part_of_the_image(box):
    with pytest.raises(IsvError, match="no part"):
        Frame((9, 9), box)
