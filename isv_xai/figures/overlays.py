"""What one matplotlib Axes shows of an explanation: its picks, or its heat map."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from isv_xai.figures.canvas import Canvas
from isv_xai.figures.data import FigureData
from isv_xai.figures.shapes import place_dots, shapes, target_outlines
from isv_xai.figures.style import (
    AMBER,
    COLOUR_MAP,
    EXPLAINED,
    EXPLAINED_KEY,
    FIRM_KEY,
    HEAT_OPACITY,
    INK,
    LOOSE_KEY,
    PAPER,
    SLATE,
    colour_limit,
    faded,
)
from isv_xai.figures.text import LITERAL, one_line
from isv_xai.figures.tints import Tint, tinted, tints
from isv_xai.games.blackbox import Floats

DOTS = {True: (AMBER, INK), False: (SLATE, PAPER)}  # firm or not: the fill, then the rim and the number
HATCHED: dict[str, Any] = {"fill": False, "hatch": "////", "edgecolor": (PAPER, 0.6), "linewidth": 0}


def draw_picks(ax: Axes, result: FigureData, canvas: Canvas, *, pieces: bool = False) -> None:
    height, width = canvas.regions.shape
    show(ax, result, canvas, tinted(result, canvas) if pieces and result.meaningful else canvas.image / 255)
    if pieces and result.claim:
        for shape in shapes(result.segments, result.claim.regions):
            paths = (Path(canvas.place(line)) for line in shape.outlines)
            ax.add_patch(PathPatch(Path.make_compound_path(*paths), **HATCHED))
    picked = list(shapes(result.segments, result.regions))
    anchors = canvas.place(np.array([shape.anchor for shape in picked]))

    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    points_per_pixel = min(room.width / width, room.height / height) * 72 / ax.figure.dpi
    diameter = float(np.clip(0.046 * points_per_pixel * np.sqrt(width * height), 8.5, 16))
    dots = place_dots(anchors, 1.1 * diameter / points_per_pixel, (width, height))

    lines = [canvas.place(line) for shape in picked for line in shape.outlines]
    lines += [np.array([a, dot]) for a, dot in zip(anchors, dots, strict=True) if (a != dot).any()]
    for colour, thickness in ((INK, 0.17), (PAPER, 0.075)):  # white on black shows on any photograph
        outline = LineCollection(lines, colors=colour, linewidths=thickness * diameter, capstyle="round")
        ax.add_collection(outline, autolim=False)

    firm = set(result.firm)
    fills, inks = zip(*(DOTS[region in firm] for region in result.regions), strict=True)
    ax.scatter(dots[:, 0], dots[:, 1], diameter**2, fills, edgecolors=inks, linewidths=0.7, zorder=3)
    for order, ((x, y), ink) in enumerate(zip(dots, inks, strict=True), start=1):
        size = diameter * (0.68, 0.56, 0.42, 0.32)[min(len(str(order)), 4) - 1]
        ax.text(x, y, str(order), color=ink, size=size, weight="bold", ha="center", va="center_baseline")


def show(ax: Axes, result: FigureData, canvas: Canvas, colours: Floats, **how: Any) -> None:
    """The image and what is explained in it, upright whatever the user's style, with a hairline."""
    height, width = canvas.regions.shape
    ax.imshow(canvas.dimmed(colours), **how)
    if lines := [canvas.place(line) for line in target_outlines(result)]:
        for colour, thickness, dashes in ((INK, 2.4, "solid"), (EXPLAINED, 1.4, "dashed")):
            outline = LineCollection(lines, colors=colour, linewidths=thickness, linestyles=dashes)
            ax.add_collection(outline, autolim=False)
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), aspect="equal", xticks=[], yticks=[])
    for spine in ax.spines.values():
        spine.set(linewidth=0.4, color="0.6")


def add_legend(
    owner: Axes | Figure, pieces: Sequence[Tint] = (), outlined: bool = False, **place: Any
) -> Legend:
    """What the two kinds of dot mean, and the tints."""
    keys: list[Artist] = [
        Line2D([], [], ls="", marker="o", ms=7, mfc=DOTS[firm][0], mec=DOTS[firm][1], mew=0.7, label=key)
        for firm, key in ((True, FIRM_KEY), (False, LOOSE_KEY))
    ]
    keys += [Patch(fc=tint.colour, ec=INK, lw=0.3, label=tint.key) for tint in pieces]
    keys += [Patch(fc=INK, ec=EXPLAINED, ls="dashed", label=EXPLAINED_KEY)] * outlined
    spacing: dict[str, Any] = {
        "handletextpad": 0.4,
        "handlelength": 0.9,
        "columnspacing": 0.9,
        "borderaxespad": 0.2,
    }
    columns = (len(keys) + 1) // 2 if len(keys) > 3 else len(keys)
    legend = owner.legend(handles=keys, ncols=columns, frameon=False, fontsize=8, **spacing, **place)
    for text in legend.get_texts():
        text.set(**LITERAL)
    return legend


def add_key(ax: Axes, result: FigureData, *, pieces: bool = False) -> None:
    """Under the image: the legend, and then what there is to say in words."""
    if not result.meaningful:
        ax.set_xlabel("All values are equal: the picks mean nothing", size=8)
        return
    outlined = bool(target_outlines(result))
    legend = add_legend(
        ax, tints(result) if pieces else (), outlined, loc="upper center", bbox_to_anchor=(0.5, 0)
    )
    said = [result.note, pieces and result.claim and f"{result.claim} Hatching shows where."]
    if lines := [line for each in said if each for line in textwrap.wrap(one_line(str(each), 150), 48)]:
        style: dict[str, Any] = {"ha": "center", "va": "top", "size": 8, "annotation_clip": False, **LITERAL}
        ax.annotate("\n".join(lines), (0.5, 0), xycoords=legend, **style)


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
    # An inset, so that the image stays the size of its neighbours.
    height, width = canvas.regions.shape
    thickness = 0.035 * max(width / height, 1)
    inset = ax.inset_axes((0.05, -1.8 * thickness, 0.9, thickness))
    ticks = MaxNLocator(4 if width >= height else 2, symmetric=True, steps=[1, 2, 5, 10])
    bar = ax.figure.colorbar(key, cax=inset, orientation="horizontal", ticks=ticks, format="{x:g}")
    bar.set_label(f"Shapley value ({one_line(result.quantity, 30)})", size=8, labelpad=2, **LITERAL)
    inset.tick_params(labelsize=7, length=2, width=0.4, pad=2)
    inset.spines["outline"].set_linewidth(0.4)
