from itertools import combinations

import pytest

from isv_xai import IsvError
from isv_xai.figures.grid import draw_grid, draw_sheet
from tests.explanations import two_clusters
from tests.figures.drawn import dotted, numbered, words


def test_the_grid_has_a_row_for_each_image_and_a_column_for_each_alpha():
    first, second = two_clusters(), two_clusters(k=2, label="seal")
    axes = draw_grid([first, second], [0, 0.5]).axes
    expected = [result.select(alpha=alpha).regions for result in (first, second) for alpha in (0, 0.5)]
    assert [numbered(ax, first) for ax in axes] == expected
    assert expected[2:] == [[0, 1], [0, 15]]
    assert [ax.get_ylabel() for ax in axes[::2]] == ["otter\n76%", "seal\n76%"]


@pytest.mark.slow
def test_a_contact_sheet_is_no_strip_and_names_each_image_clear_of_the_others():
    results = [two_clusters(k=1 + number % 3, label=f"class {number} " * 9) for number in range(19)]
    figure = draw_sheet(results, [f"{'folder/' * 9}{number}.jpg" for number in range(19)])
    width, height = figure.get_size_inches()
    assert 1 < width / height < 2
    for number, (ax, result) in enumerate(zip(figure.axes, results, strict=True)):
        assert dotted(ax, result) == sorted(result.regions)
        assert f"/{number}.jpg" in words(ax) and "(76%)" in words(ax)
    figure.axes[15].get_legend().remove()
    assert not any(a.overlaps(b) for a, b in combinations([ax.get_tightbbox() for ax in figure.axes], 2))


@pytest.mark.parametrize("draw", [draw_sheet, draw_grid])
def test_each_warning_is_given_once_and_marked_on_its_images(draw):
    warned = two_clusters(settings={"warnings": ["The scale was assumed."]})
    figure = draw([two_clusters(), warned, warned], names=["a", "b", "c"])
    assert words(figure).count("⚠ 1: The scale was assumed.") == 1
    assert words(figure).count("⚠ 1") == 3
    assert "⚠" not in words(figure.axes[0]).replace("⚠ 1: The", "")


@pytest.mark.parametrize(
    ("count", "names", "message"), [(0, None, "1 to 48"), (49, None, "1 to 48"), (2, ["a"], "1 names for 2")]
)
def test_a_wrong_count_is_refused(count, names, message):
    with pytest.raises(IsvError, match=message):
        draw_sheet([two_clusters()] * count, names)
