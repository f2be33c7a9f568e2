"""The grid of images by α."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from isv_xai.figures.kinds import GRID_ALPHAS, check_grid
from isv_xai.figures.picks import add_legend, draw_picks
from isv_xai.figures.subject import Subject
from isv_xai.figures.text import LITERAL, one_line

PANEL_INCHES = 2.1


def draw_grid(
    results: Sequence[Subject],
    alphas: Sequence[float] = GRID_ALPHAS,
    *,
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """A row for each explanation, with its own k, and a column for each α."""
    check_grid(len(results), len(alphas))
    panels = [[result.select(alpha=alpha) for alpha in alphas] for result in results]
    aspects = [float(np.clip(result.image.shape[0] / result.image.shape[1], 0.25, 2)) for result in results]
    size = (PANEL_INCHES * len(alphas) + 0.4, PANEL_INCHES * sum(aspects) + 0.6)
    figure = new_figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(results), len(alphas), squeeze=False, height_ratios=aspects)
    for row, picked, aspect in zip(axes, panels, aspects, strict=True):
        for ax, panel in zip(row, picked, strict=True):
            draw_picks(ax, panel)
        note = panel.worded(panel.probability) if panel.meaningful else "the picks mean nothing"
        row[0].set_ylabel(f"{one_line(panel.label, round(26 * aspect))}\n{note}", size=9, **LITERAL)
    for ax, panel in zip(axes[0], panels[0], strict=True):
        ax.set_title(f"α = {panel.alpha:g}" + (" (top-k)" if panel.alpha == 0 else ""), size=10, **LITERAL)
    add_legend(figure, loc="outside lower center")
    return figure
