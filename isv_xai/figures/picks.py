"""The picks as numbered dots with region outlines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from isv_xai.figures.shapes import place_dots, shapes
from isv_xai.figures.style import AMBER, FIRM_KEY, INK, LOOSE_KEY, PAPER, SLATE
from isv_xai.figures.subject import Subject
from isv_xai.figures.text import LITERAL

DOTS = {True: (AMBER, INK), False: (SLATE, PAPER)}  # firm or not: the fill, then the rim and the number


def draw_picks(ax: Axes, result: Subject) -> None:
    height, width = result.segments.shape
    ax.imshow(result.image)
    strip(ax, result)
    picked = list(shapes(result.segments, result.regions))
    anchors = np.array([shape.anchor for shape in picked])

    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    points_per_pixel = min(room.width / width, room.height / height) * 72 / ax.figure.dpi
    diameter = float(np.clip(0.046 * points_per_pixel * np.sqrt(width * height), 8.5, 16))
    dots = place_dots(anchors, 1.1 * diameter / points_per_pixel, (width, height))

    lines = [line for shape in picked for line in shape.outlines]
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


def strip(ax: Axes, result: Subject) -> None:
    """Just the picture, upright whatever the user's style, with a hairline in case it is white."""
    height, width = result.segments.shape
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), aspect="equal", xticks=[], yticks=[])
    for spine in ax.spines.values():
        spine.set(linewidth=0.4, color="0.6")


def add_legend(owner: Axes | Figure, **place: Any) -> None:
    """What the two kinds of dot mean."""
    keys = [
        Line2D([], [], ls="", marker="o", ms=7, mfc=DOTS[firm][0], mec=DOTS[firm][1], mew=0.7, label=key)
        for firm, key in ((True, FIRM_KEY), (False, LOOSE_KEY))
    ]
    spacing: dict[str, Any] = {"handletextpad": 0.1, "columnspacing": 0.8, "borderaxespad": 0.2}
    for text in owner.legend(
        handles=keys, ncols=2, frameon=False, fontsize=8, **spacing, **place
    ).get_texts():
        text.set(**LITERAL)


def add_key(ax: Axes, result: Subject) -> None:
    if result.meaningful:
        add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, 0))
    else:
        ax.set_xlabel("All values are equal: the picks mean nothing", size=8)
