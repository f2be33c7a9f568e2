"""The figures of one explanation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from isv_xai.errors import IsvError
from isv_xai.figures.canvas import Canvas, canvas_for
from isv_xai.figures.data import FigureData
from isv_xai.figures.grid import draw_grid
from isv_xai.figures.kinds import check_kind
from isv_xai.figures.overlays import add_key, draw_heatmap, draw_picks
from isv_xai.figures.text import LITERAL, headline, how_picked

SINGLE_INCHES, PANEL_INCHES = 4.2, 2.9


def plot(result: FigureData, kind: str, ax: Axes | Sequence[Axes] | None, image: Any = None) -> Figure:
    """Draw on the caller's axes, or else on a figure that `pyplot.show()` and notebooks know of."""
    check_kind(kind)
    if ax is None:
        from matplotlib import pyplot

        return draw(result, kind, pyplot.figure, image)
    if kind == "grid":
        raise IsvError("The grid lays out its own axes. Leave out ax=.")
    axes: list[Any] = list(np.ravel(np.array(ax, dtype=object)))
    needed = 3 if kind == "panels" else 1
    if len(axes) != needed or not all(isinstance(each, Axes) for each in axes):
        raise IsvError(f"kind={kind!r} draws on {needed} matplotlib Axes. Pass just that many as ax=.")
    _fill(axes, result, canvas_for(result, image), kind)
    figure: Figure = axes[0].figure.figure  # the whole figure, even from a subfigure
    return figure


def draw(
    result: FigureData, kind: str, new_figure: Callable[..., Figure] = Figure, image: Any = None
) -> Figure:
    """A new figure; by default one that pyplot does not hold on to."""
    check_kind(kind)
    if kind == "grid":
        return draw_grid([result], new_figure=new_figure, images=[image])
    count, side = (3, PANEL_INCHES) if kind == "panels" else (1, SINGLE_INCHES)
    canvas = canvas_for(result, image)
    aspect = canvas.aspect
    width = side / min(aspect, 1) ** 0.5
    figure = new_figure(figsize=(count * width, width * aspect + 1.3), layout="compressed")
    _fill(list(figure.subplots(1, count, squeeze=False)[0]), result, canvas, kind)
    if kind == "panels":
        figure.suptitle(headline(result, 70), size=11, **LITERAL)
    return figure


def _fill(axes: Sequence[Axes], result: FigureData, canvas: Canvas, kind: str) -> None:
    if kind == "heatmap":
        draw_heatmap(axes[0], result, canvas)
        titles = [headline(result, 40)]
    elif kind == "picks":
        draw_picks(axes[0], result, canvas, pieces=True)
        add_key(axes[0], result, pieces=True)
        titles = [f"{headline(result, 40)}\n{how_picked(result)}"]
    else:
        for ax, picked in ((axes[0], result), (axes[2], result.select(alpha=0))):
            draw_picks(ax, picked, canvas, pieces=ax is axes[0])
            add_key(ax, picked, pieces=ax is axes[0])
        draw_heatmap(axes[1], result, canvas)
        titles = [how_picked(result), "What each region adds", f"Top {result.k} by value"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, size=10, **LITERAL)
