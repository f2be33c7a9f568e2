import pytest
from matplotlib.figure import Figure

from isv_xai import IsvError
from isv_xai.figures.seats import plot_seats


def test_bars_stack_each_party_s_seats_in_one_colour():
    ax = Figure().add_subplot()
    assert plot_seats({"one": {"a": 3, "none": 0, "b": 1}, "two": {"b": 4}}, ax) is ax.figure
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches] == [(0, 3), (0, 0), (3, 1), (0, 4)]
    colours = [bar.get_facecolor() for bar in ax.patches]
    assert colours[0] == colours[1] != colours[2] == colours[3]
    assert [text.get_text() for text in ax.texts] == ["3", "1", "4"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]


def test_names_are_drawn_as_text_and_keep_their_colours_in_a_long_legend():
    names = ["_hidden", r"$\notmath$", *(f"party {i}" for i in range(20))]
    figure = plot_seats({"rule": dict.fromkeys(names, 1)})
    figure.draw_without_rendering()
    ax, legend = figure.axes[0], figure.axes[0].get_legend()
    keys = zip(legend.get_texts(), legend.get_patches(), strict=True)
    assert {text.get_text().replace(r"\$", "$"): patch.get_facecolor() for text, patch in keys} == {
        name: bar.get_facecolor() for name, bar in zip(names, ax.patches, strict=True)
    }


def test_no_seats_are_refused():
    with pytest.raises(IsvError, match="no seats"):
        plot_seats({"rule": {"a": 0}})
