import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from isv_xai import IsvError, IsvWarning
from isv_xai.figures.grid import draw_grid
from isv_xai.figures.kinds import KINDS
from isv_xai.figures.panels import draw
from isv_xai.figures.saving import DPI, save_figure
from isv_xai.figures.style import AMBER, SLATE
from isv_xai.result.claim import Claim
from tests.explanations import MARKUP, close_call, two_clusters


def numbered(ax, result):
    """The regions under the numbers 1, 2, 3…"""
    places = {int(text.get_text()): text.get_position() for text in ax.texts}
    return [result.segments[round(y), round(x)] for _, (x, y) in sorted(places.items())]


def colours_at(ax, *points):
    """What is really drawn at points of the image."""
    ax.figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)
    return np.array([pixels[int(y), int(x)] for x, y in ax.transData.transform(points)])


def flat(level, **changes):
    return two_clusters(image=np.full((32, 32, 3), level, np.uint8), **changes)


def test_the_panels_show_the_picks_the_values_and_top_k():
    result = two_clusters()
    ours, heat, top = draw(result, "panels").axes
    assert (numbered(ours, result), numbered(top, result)) == ([0, 15, 4], [0, 1, 4])
    assert heat.child_axes[0].get_xlim() == (-0.16, 0.16)


def test_a_region_has_the_colour_that_the_bar_gives_its_value():
    image = np.full((32, 32, 3), 153, np.uint8)
    image[16:20], image[20:24] = 0, 255
    ax = draw(two_clusters(image=image), "heatmap").axes[0]
    on_the_bar = colours_at(ax.child_axes[0], (-0.05, 0.5), (0.13, 0.5))
    assert np.abs(colours_at(ax, (28, 12), (28, 28)) - on_the_bar).max() <= 4


def test_firm_picks_look_different():
    dots = draw(close_call(), "picks").axes[0].collections[-1]
    assert [to_hex(colour) for colour in dots.get_facecolors()] == [AMBER, AMBER, SLATE]


@pytest.mark.parametrize("level", [0, 255])
def test_outlines_show_on_black_and_on_white(level):
    ax = draw(flat(level), "picks").axes[0]
    across_the_edge = colours_at(ax, *((x, 28) for x in np.linspace(23, 24, 40)))
    assert np.abs(across_the_edge - level).max() > 200


@pytest.mark.parametrize("level", [0, 255])
def test_positive_is_red_negative_is_blue_and_zero_is_neither(level):
    values = two_clusters().values.copy()
    values[10] = 0
    colours = colours_at(draw(flat(level, values=values), "heatmap").axes[0], (4, 4), (28, 12), (20, 20))
    positive, negative, zero = colours[:, 0] - colours[:, 2]
    assert positive > 30 and negative < -30 and abs(zero) < 4


def test_the_grid_has_a_row_for_each_image_and_a_column_for_each_alpha():
    first, second = two_clusters(), two_clusters(k=2, label="seal")
    axes = draw_grid([first, second], [0, 0.5]).axes
    assert [numbered(ax, first) for ax in axes] == [[0, 1, 4], [0, 15, 4], [0, 1], [0, 15]]
    assert [ax.get_ylabel() for ax in axes[::2]] == ["otter\n76%", "seal\n76%"]


def test_plot_draws_on_the_callers_axes_and_nowhere_else():
    figure, result, before = Figure(), two_clusters(), pyplot.get_fignums()
    axes = figure.subfigures(1, 2)[1].subplots(1, 4)
    assert result.plot(ax=axes[0]) is figure
    assert result.plot("panels", ax=axes[1:]) is figure
    assert [numbered(ax, result) for ax in axes] == [[0, 15, 4], [0, 15, 4], [], [0, 1, 4]]
    assert pyplot.get_fignums() == before


def test_without_axes_pyplot_can_show_the_figure():
    figure = two_clusters().plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


@pytest.mark.parametrize(("kind", "message"), [("pie", "one of picks"), ("panels", "on 3"), ("grid", "own")])
def test_a_wrong_kind_or_count_of_axes_is_refused(kind, message):
    with pytest.raises(IsvError, match=message):
        two_clusters().plot(kind, ax=Figure().subplots())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_label_stays_text(kind, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save_figure(draw(two_clusters(label="$\\x$ <b>&\0\nz"), kind), tmp_path / "f.svg")
    assert "$\\x$ <b>& z" in "".join(ElementTree.parse(tmp_path / "f.svg").getroot().itertext())


def test_a_users_style_neither_flips_the_image_nor_sends_symbols_to_latex():
    with matplotlib.rc_context({"image.origin": "lower", "image.aspect": "auto", "text.usetex": True}):
        panels, grid = draw(two_clusters(), "panels"), draw(two_clusters(), "grid")
    assert all(ax.yaxis_inverted() and ax.get_aspect() == 1 for ax in panels.axes)
    for figure in (panels, grid):
        texts = [text for text in figure.findobj(Text) if set("α%≥") & set(text.get_text())]
        assert texts and not any(text.get_usetex() for text in texts)


def test_one_region_of_value_zero_is_drawn_with_a_caution():
    zero = {"values": [0], "values_error": [0], "matrix": [[0]], "segments": np.zeros((32, 32), int)}
    figure = draw(two_clusters(k=1, label=MARKUP * 9, **zero), "panels")
    assert "mean nothing" in figure.axes[0].get_xlabel()
    assert np.ptp(colours_at(figure.axes[1], (9, 9))) < 4


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mark"), [("f.PNG", b"\x89PNG"), ("f.svg", b"<svg"), ("f.pdf", b"%PDF")])
def test_each_format_is_written_the_same_every_time(name, mark, tmp_path):
    written = []
    for _ in range(2):
        save_figure(draw(two_clusters(), "picks"), tmp_path / name)
        written.append((tmp_path / name).read_bytes())
    assert mark in written[0][:300]
    assert b"/Type3" not in written[0]
    assert written[0] == written[1]


def test_characters_that_the_font_lacks_give_one_warning(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        save_figure(draw(two_clusters(label="棕熊"), "heatmap"), tmp_path / "f.png")
    assert [warning.category for warning in caught] == [IsvWarning]
    assert Image.open(tmp_path / "f.png").width > 600


def test_the_default_figure_tints_each_piece_and_what_counts_against_and_says_the_rest():
    errors, claim = np.full(16, 0.02), Claim((0, 1), 0.125, 2, "$seal$")
    figure = draw(flat(128, values_error=errors, k=1, claim=claim), "picks")
    first, second, against, idle = colours_at(figure.axes[0], (4, 12), (28, 28), (28, 12), (12, 20))
    assert (first.argmax(), second.argmax(), against.argmax(), np.ptp(idle)) == (0, 1, 2, 0)
    said = " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))
    assert all(words in said for words in ("A 65%", "B 35%", "counts against", "makes it '$seal$'"))
    said = " ".join(
        text.get_text() for text in draw(flat(128, values_error=errors, k=7), "picks").findobj(Text)
    )
    assert "Only 5 regions" in said
