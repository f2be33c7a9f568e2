"""The Shapley values in red and blue, centred on 0."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from isv_xai.figures.canvas import Canvas
from isv_xai.figures.picks import show
from isv_xai.figures.style import COLOUR_MAP, HEAT_OPACITY, colour_limit, faded
from isv_xai.figures.subject import FigureData
from isv_xai.figures.text import LITERAL, one_line
from isv_xai.games.blackbox import Floats

KEY_GREY = 0.6  # stands in for the photograph behind the colour bar


def draw_heatmap(ax: Axes, result: FigureData, canvas: Canvas) -> None:
    limit = colour_limit(result.values)
    scale, colours = Normalize(-limit, limit), colormaps[COLOUR_MAP]

    # Blended here, since matplotlib gives translucent layers other colours in a PDF than in a PNG.
    def over(grey: Floats | float, positions: Floats) -> Floats:
        blend: Floats = HEAT_OPACITY * colours(positions)[..., :3] + (1 - HEAT_OPACITY) * grey
        return blend

    positions = np.asarray(scale(np.append(result.values, 0)))[canvas.regions]
    show(ax, result, canvas, over(faded(canvas.image)[..., None], positions), interpolation="nearest")
    key = ScalarMappable(scale, ListedColormap(over(KEY_GREY, np.linspace(0, 1, 255))))
    # An inset, so that the picture stays the size of its neighbours.
    height, width = canvas.regions.shape
    thickness = 0.035 * max(width / height, 1)
    inset = ax.inset_axes((0.05, -1.8 * thickness, 0.9, thickness))
    ticks = MaxNLocator(4 if width >= height else 2, symmetric=True, steps=[1, 2, 5, 10])
    bar = ax.figure.colorbar(key, cax=inset, orientation="horizontal", ticks=ticks, format="{x:g}")
    bar.set_label(f"Shapley value ({one_line(result.quantity, 30)})", size=8, labelpad=2, **LITERAL)
    inset.tick_params(labelsize=7, length=2, width=0.4, pad=2)
    inset.spines["outline"].set_linewidth(0.4)
