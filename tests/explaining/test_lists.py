import numpy as np
import pytest

from isv_xai import Explanation, IsvError
from isv_xai.errors import Interrupted
from tests.classifiers import assert_same, photo, quick

pytestmark = pytest.mark.filterwarnings("ignore:The baseline alone")
IMAGES = [photo(seed=seed) for seed in range(3)]


@pytest.mark.parametrize("form", [list, np.stack])
def test_a_list_or_a_batch_gives_each_images_own_result(form):
    for result, image in zip(quick(form(IMAGES)), IMAGES, strict=True):
        assert_same(result, quick(image))


def test_a_batch_of_one_stays_one_image_and_a_list_stays_a_list():
    assert isinstance(quick(IMAGES[0][None]), Explanation)
    assert [[each.target for each in row] for row in quick(IMAGES[:1], target=[2, 0])] == [[2, 0]]


def test_a_bad_image_is_named_before_any_is_paid_for():
    spent = []
    with pytest.raises(IsvError, match=r"Picture 3 of the list: .*absent\.png"):
        quick([*IMAGES, "absent.png"], progress=lambda done, _: spent.append(done))
    assert not spent


def test_ctrl_c_keeps_the_finished_images():
    finished = []

    def report(done, total):
        if finished:
            raise KeyboardInterrupt
        finished.extend([done] * (done == 16))

    with pytest.raises(Interrupted) as stop:
        quick(IMAGES, progress=report)
    assert_same(stop.value.partial[0], quick(IMAGES[0]))
