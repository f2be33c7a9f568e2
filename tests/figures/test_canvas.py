import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from isv_xai import IsvError
from isv_xai.figures.panels import draw
from isv_xai.figures.style import EXPLAINED
from isv_xai.images.frames import Frame
from isv_xai.result.claim import Claim
from tests.explanations import two_clusters

ORIGINAL = np.full((64, 128, 3), 200, np.uint8)
CROPPED = {"frame": Frame((128, 64), (32, 0, 96, 64))}  # so a tile is 16 pixels of the original


def drawn(result, kind="picks"):
    ax = Figure().subplots()
    result.plot(kind, ax=ax, image=ORIGINAL)
    return ax


def test_the_heat_map_has_the_originals_size_and_nothing_where_it_was_cropped():
    result = two_clusters(**CROPPED)
    expected = np.pad(np.kron(result.values.reshape(4, 4), np.ones((16, 16))), ((0, 0), (32, 32)))
    np.testing.assert_array_equal(result.heatmap(), expected)


@pytest.mark.parametrize("kind", ["picks", "heatmap"])
def test_the_part_that_was_cropped_off_is_dimmed(kind):
    shown = drawn(two_clusters(**CROPPED), kind).images[0].get_array()
    assert shown.shape == ORIGINAL.shape
    assert max(shown[:, :32].max(), shown[:, 96:].max()) < 0.3 < shown[:, 32:96].max(axis=2).min()


def test_picks_tints_and_the_claim_lie_on_their_regions_of_the_original():
    result = two_clusters(**CROPPED, claim=Claim((5,), 1 / 16, 2, "seal"))
    ax = drawn(result)
    for (x, y), (left, top, right, bottom) in zip(
        ax.collections[-1].get_offsets(), result.boxes(), strict=True
    ):
        assert (left < x < right, top < y < bottom) == (True, True)
    assert ax.patches[0].get_path().get_extents().extents + 0.5 == pytest.approx([48, 16, 64, 32])
    red, green, _ = ax.images[0].get_array()[8, 40]
    assert red > green + 0.3


@pytest.mark.parametrize(
    "focus",
    [{"target_box": (40, 8, 72, 24)}, {"target_mask": np.pad(np.ones((8, 16), bool), ((4, 20), (4, 12)))}],
)
def test_the_explained_box_or_mask_is_outlined(focus):
    result = two_clusters(**CROPPED, **focus)
    (outline,) = (each for each in drawn(result).collections if to_hex(each.get_edgecolor()[0]) == EXPLAINED)
    assert outline.get_paths()[0].get_extents().extents + 0.5 == pytest.approx([40, 8, 72, 24])
    assert 'id="explained" d="M' in result.to_html()


def test_another_image_is_refused():
    with pytest.raises(IsvError, match="the one explained was 32×32"):
        draw(two_clusters(), "grid", image=ORIGINAL)
