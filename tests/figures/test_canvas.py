import numpy as np
import pytest
from matplotlib.figure import Figure

from isv_xai import IsvError
from isv_xai.errors import collect_warnings
from isv_xai.figures.canvas import canvas_for
from isv_xai.figures.panels import draw
from isv_xai.figures.style import PAPER, PIECE_COLOURS
from isv_xai.images.frames import Frame
from isv_xai.result.claim import Claim
from tests.classifiers import photo, quick
from tests.explanations import two_clusters
from tests.figures.drawn import dots, lines, words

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
    assert max(shown[:, :32].max(), shown[:, 96:].max()) < 0.45 < shown[:, 32:96].max(axis=2).min()


def test_dots_outlines_tints_and_the_claim_lie_on_their_regions_of_the_original():
    result = two_clusters(**CROPPED, k=1, claim=Claim((5,), 1 / 16, 2, "seal"))
    ax = drawn(result)
    assert dots(ax)["firm pick"] + 0.5 == pytest.approx(np.array([[40, 8]]), abs=1.1)
    assert lines(ax, PIECE_COLOURS[1])[0].get_extents().extents + 0.5 == pytest.approx(
        [64, 48, 96, 64], abs=1
    )
    red, _, blue = drawn(result, "pieces").images[0].get_array()[8, 40]
    assert red > blue + 0.3
    hidden = draw(result, "claim", image=ORIGINAL).axes[1].images[0].get_array()[:, 32:96, 0] < 0.6
    np.testing.assert_array_equal(hidden, result.mask([5])[:, 32:96])


def test_the_key_names_what_was_cropped_off():
    assert "cropped off" in words(drawn(two_clusters(**CROPPED)))
    assert "cropped off" not in words(draw(two_clusters(), "picks"))


def test_a_piece_that_lies_in_the_padding_gets_no_label():
    ax = drawn(two_clusters(frame=Frame((128, 64), (0, -32, 128, 96))))
    assert [text.get_text()[0] for text in ax.texts] == ["A"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "focus",
    [{"target_box": (40, 8, 72, 24)}, {"target_mask": np.pad(np.ones((8, 16), bool), ((4, 20), (4, 12)))}],
)
def test_the_explained_box_or_mask_is_outlined(focus):
    result = two_clusters(**CROPPED, **focus)
    (outline,) = lines(drawn(result), PAPER)
    assert outline.get_extents().extents + 0.5 == pytest.approx([40, 8, 72, 24])
    assert 'id="explained-path" d="M' in result.to_html()


def test_another_image_is_refused():
    with pytest.raises(IsvError, match="the one explained was 32×32"):
        draw(two_clusters(), "grid", image=ORIGINAL)


@pytest.mark.filterwarnings("ignore:The baseline alone")
def test_another_image_of_the_same_size_is_drawn_on_with_a_warning():
    result = quick(photo(seed=0))
    with collect_warnings(silent=True) as messages:
        canvas_for(result, photo(seed=0))
        assert not messages
        canvas_for(result, photo(seed=1))
    assert "does not look like the one explained" in messages[0]
