"""The Shapley values in red and blue, centred on 0."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from isv_xai.figures.picks import strip
from isv_xai.figures.style import COLOUR_MAP, HEAT_OPACITY, colour_limit, faded

if TYPE_CHECKING:
    from isv_xai.explanation import Explanation


def draw_heatmap(ax: Axes, result: "Explanation") -> None:
    limit = colour_limit(result.values)
    ax.imshow(faded(result.image), cmap="gray", vmin=0, vmax=1)
    heat = ax.imshow(
        result.values[result.segments],
        cmap=COLOUR_MAP,
        vmin=-limit,
        vmax=limit,
        alpha=HEAT_OPACITY,
        interpolation="nearest",
    )
    strip(ax, result)
    # An inset, so that the picture stays the size of its neighbours.
    height, width = result.segments.shape
    thickness = 0.035 * max(width / height, 1)
    inset = ax.inset_axes((0.05, -1.8 * thickness, 0.9, thickness))
    inset.set_facecolor("0.8")  # stands in for the photograph behind the colours
    ticks = MaxNLocator(4 if width >= height else 2, symmetric=True, steps=[1, 2, 5, 10])
    bar = ax.figure.colorbar(heat, cax=inset, orientation="horizontal", ticks=ticks, format="{x:g}")
    bar.set_label("Shapley value (probability)", size=8, labelpad=2)
    inset.tick_params(labelsize=7, length=2, width=0.4, pad=2)
    inset.spines["outline"].set_linewidth(0.4)
