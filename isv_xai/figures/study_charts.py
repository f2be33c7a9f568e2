"""A study's charts, drawn from its summary and its per-image measures."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from isv_xai.figures.study_measures import measures_of, title
from isv_xai.figures.style import INK
from isv_xai.games.blackbox import Floats

FIXED_COLOURS = {
    "top-k": INK,
    "spread": "#d55e00",
    "random": "#8c8c8c",
    "occlusion": "#e6ab02",
    "grad-cam": "#cc79a7",
}
OTHER_SELECTOR = "#8c510a"
MAX_DOTS = 300
Summary = Mapping[str, Any]


def draw_charts(summary: Summary, samples: Mapping[str, Floats]) -> Iterator[tuple[str, Figure]]:
    """Each chart, with its name. `samples` holds an (images, methods) array for each measure."""
    yield "tradeoff", draw_tradeoff(summary)
    yield "distributions", draw_distributions(summary, samples)
    yield "curves", draw_curves(summary)


def draw_tradeoff(summary: Summary) -> Figure:
    """What each α gives up in Shapley value, against what it gains, with 95% intervals of the means."""
    figure = Figure(figsize=(10, 3.7))
    axes = figure.subplots(1, 3, gridspec_kw={"wspace": 0.36, "left": 0.07, "right": 0.99, "bottom": 0.24})
    for ax, measure in zip(axes, ("synergy_sum", "fresh_synergy", "deleted_probability"), strict=True):
        path = []
        for name, method in summary["methods"].items():
            x, y = (method["measures"][each] for each in ("shapley_sum", measure))
            colour = _colour(summary, name)
            if x["interval"] and y["interval"]:
                ax.plot(
                    x["interval"],
                    [y["mean"]] * 2,
                    [x["mean"]] * 2,
                    y["interval"],
                    c=colour,
                    lw=0.8,
                    alpha=0.6,
                )
            marker = "s" if method["alpha"] is None else "o"
            ax.plot(x["mean"], y["mean"], marker, color=colour, label=title(name), zorder=3)
            if method["alpha"] is not None:
                path.append((x["mean"], y["mean"]))
        ax.plot(*zip(*path, strict=True), color="0.45", lw=1.2, zorder=2)
        _dress(
            ax, "Shapley sum (higher is better)", f"{measures_of(summary)[measure].title} (lower is better)"
        )
    _add_legend(figure, axes[0])
    return figure


def draw_distributions(summary: Summary, samples: Mapping[str, Floats]) -> Figure:
    """A box for each method and measure, with a dot for each image."""
    names = list(summary["methods"])
    figure = Figure(figsize=(10, 4 * (0.9 + 0.24 * len(names))))
    spacing = {"hspace": 0.4, "wspace": 0.08, "left": 0.12, "right": 0.99, "top": 0.96, "bottom": 0.04}
    axes = figure.subplots(4, 3, sharey=True, gridspec_kw=spacing)
    jitter = np.random.default_rng(0).uniform(-0.22, 0.22, MAX_DOTS)
    for ax, (measure, sample) in zip(axes.flat, samples.items(), strict=True):
        ax.set_title(measures_of(summary)[measure].title, size=10)
        _dress(ax, "", "")
        if np.isnan(sample).all():
            ax.text(0.5, 0.5, "needs at least 3 picks", ha="center", size=9, transform=ax.transAxes)
            continue
        for row, name in enumerate(names):
            colour = _colour(summary, name)
            low, first, median, third, high = np.percentile(sample[:, row], [5, 25, 50, 75, 95])
            dots = sample[:: -(-len(sample) // MAX_DOTS), row]
            ax.plot(dots, row + jitter[: len(dots)], ".", color=colour, ms=3, alpha=0.45, mew=0)
            ax.plot([low, high], [row, row], color=colour, lw=0.8)
            ax.plot([first, third], [row, row], color=colour, lw=10, alpha=0.3, solid_capstyle="butt")
            ax.plot([median], [row], "|", color=colour, ms=11, mew=1.8)
    axes[0, 0].set_yticks(range(len(names)), [title(name) for name in names])
    axes[0, 0].set_ylim(len(names) - 0.4, -0.6)
    return figure


def draw_curves(summary: Summary) -> Figure:
    """The mean probability as regions are deleted or inserted, the picks first."""
    figure = Figure(figsize=(10, 3.7))
    axes = figure.subplots(1, 2, gridspec_kw={"left": 0.07, "right": 0.99, "bottom": 0.24})
    for ax, (curve, verb) in zip(axes, (("deletion", "deleted"), ("insertion", "inserted")), strict=True):
        for name, method in summary["methods"].items():
            style = "--" if method["alpha"] is None else "-"
            shares, heights = method["curves"]["shares"], method["curves"][curve]
            ax.plot(
                shares, heights, style, marker=".", lw=1.2, color=_colour(summary, name), label=title(name)
            )
        _dress(ax, f"Share of regions {verb}", f"Mean {summary['quantity']}")
    _add_legend(figure, axes[0])
    return figure


def _colour(summary: Summary, name: str) -> str:
    alpha = summary["methods"][name]["alpha"]
    return (
        to_hex(colormaps["viridis"](0.12 + 0.7 * alpha)) if alpha else FIXED_COLOURS.get(name, OTHER_SELECTOR)
    )


def _dress(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, size=9)
    ax.set_ylabel(y, size=9)
    ax.tick_params(labelsize=8)
    ax.locator_params(axis="x", nbins=5)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.93", linewidth=0.6)


def _add_legend(figure: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0.1), ncols=5, frameon=False, fontsize=9
    )
