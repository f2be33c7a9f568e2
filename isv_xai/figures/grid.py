"""The grid of images by α."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from isv_xai.cautions import percent
from isv_xai.figures.kinds import GRID_ALPHAS, check_grid
from isv_xai.figures.picks import add_legend, draw_picks
from isv_xai.figures.text import LITERAL, one_line

if TYPE_CHECKING:
    from isv_xai.explanation import Explanation

CELL_INCHES = 2.1


def draw_grid(
    results: Sequence["Explanation"],
    alphas: Sequence[float] = GRID_ALPHAS,
    *,
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """A row for each explanation, with its own k, and a column for each α."""
    check_grid(len(results), len(alphas))
    cells = [[result.select(alpha=alpha) for alpha in alphas] for result in results]
    aspects = [float(np.clip(result.image.shape[0] / result.image.shape[1], 0.25, 2)) for result in results]
    size = (CELL_INCHES * len(alphas) + 0.4, CELL_INCHES * sum(aspects) + 0.6)
    figure = new_figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(results), len(alphas), squeeze=False, height_ratios=aspects)
    for row, picked, aspect in zip(axes, cells, aspects, strict=True):
        for ax, cell in zip(row, picked, strict=True):
            draw_picks(ax, cell)
        note = percent(cell.probability) if cell.meaningful else "the picks mean nothing"
        row[0].set_ylabel(f"{one_line(cell.label, round(26 * aspect))}\n{note}", size=9, **LITERAL)
    for ax, cell in zip(axes[0], cells[0], strict=True):
        ax.set_title(f"α = {cell.alpha:g}" + (" (top-k)" if cell.alpha == 0 else ""), size=10, **LITERAL)
    add_legend(figure, loc="outside lower center")
    return figure
