"""The grid of images by α."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure

from isv_xai.errors import IsvError
from isv_xai.figures.canvas import canvas_for
from isv_xai.figures.data import FigureData
from isv_xai.figures.kinds import GRID_ALPHAS, check_grid
from isv_xai.figures.overlays import add_legend, draw_picks
from isv_xai.figures.text import LITERAL, one_line

PANEL_INCHES = 2.1


def draw_grid(
    results: Sequence[FigureData],
    alphas: Sequence[float] = GRID_ALPHAS,
    *,
    new_figure: Callable[..., Figure] = Figure,
    images: Sequence[Any] | None = None,
) -> Figure:
    """Draw the picks of several explanations at several values of α.

    Args:
        results: Up to 20 explanations. Each has a row, and keeps its own k.
        alphas: Up to 11 values of α. Each has a column.
        new_figure: Makes the figure; pass `matplotlib.pyplot.figure` for one that pyplot shows.
        images: The original image of each explanation, to draw on in place of the model's input.

    Returns:
        The matplotlib figure.
    """
    check_grid(len(results), len(alphas))
    panels = [[result.select(alpha=alpha) for alpha in alphas] for result in results]
    if images is not None and len(images) != len(results):
        raise IsvError(f"There are {len(images)} images for {len(results)} explanations. Give one for each.")
    canvases = [canvas_for(*each) for each in zip(results, images or [None] * len(results), strict=True)]
    aspects = [canvas.aspect for canvas in canvases]
    size = (PANEL_INCHES * len(alphas) + 0.4, PANEL_INCHES * sum(aspects) + 0.6)
    figure = new_figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(results), len(alphas), squeeze=False, height_ratios=aspects)
    for row, picked, canvas in zip(axes, panels, canvases, strict=True):
        for ax, panel in zip(row, picked, strict=True):
            draw_picks(ax, panel, canvas)
        note = panel.worded(panel.score) if panel.meaningful else "the picks mean nothing"
        row[0].set_ylabel(f"{one_line(panel.label, round(26 * canvas.aspect))}\n{note}", size=9, **LITERAL)
    for ax, panel in zip(axes[0], panels[0], strict=True):
        ax.set_title(f"α = {panel.alpha:g}" + (" (top-k)" if panel.alpha == 0 else ""), size=10, **LITERAL)
    add_legend(figure, loc="outside lower center")
    return figure
