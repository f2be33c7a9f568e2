"""The interactive page: one file that needs no network. Its script only looks up what Python picked."""

import base64
from dataclasses import dataclass
from functools import cache
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from isv_xai.figures import style
from isv_xai.figures.data import FigureData
from isv_xai.figures.html import data_uri, templates
from isv_xai.figures.shapes import Shape, place_dots, shapes, svg_path, target_outlines
from isv_xai.figures.text import decimal_places, kind_of_target, one_line
from isv_xai.figures.tints import GREYING, opacities, tints
from isv_xai.games.blackbox import Floats

DOT_SHARE = 0.048  # a dot's diameter, as a share of the image's side
HALF_FLOAT_TOP = 2.0**15


@dataclass(frozen=True)
class Choice:
    picks: tuple[int, ...]
    stability: list[float] | None  # of each pick; None where it would take too long


@dataclass(frozen=True)
class Sliders:
    ks: list[int]
    alphas: list[float]
    choices: list[list[Choice]]  # for each k and α
    firm: float  # the stability from which a pick is firm


def render_page(result: FigureData, sliders: Sliders, cautions: list[str]) -> str:
    regions = list(shapes(result.segments, range(len(result.values))))
    return (
        templates()
        .get_template("page.html")
        .render(
            result=result,
            label=one_line(result.label),
            kind=kind_of_target(result),
            explained=svg_path(target_outlines(result)),
            cautions=cautions,
            made={
                one_line(name): one_line(str(value))
                for name, value in result.settings.items()
                if value is not None
            },
            photo=data_uri(result.image, "PNG"),
            faded=data_uri((255 * style.faded(result.image)).astype(np.uint8), "PNG"),
            paths=[_path(shape) for shape in regions],
            style=style,
            tints=tints(result) if result.meaningful else [],
            opacities=opacities(result),
            greying=GREYING,
            claim=result.claim and one_line(str(result.claim)),
            data=_data(result, sliders, np.array([shape.anchor for shape in regions])),
        )
    )


def embedded(page: str) -> str:
    """The page in a frame, so that it shares neither names nor styles with the notebook around it."""
    return (
        f'<iframe title="Explanation" sandbox="allow-scripts" srcdoc="{escape(page)}" '
        'style="width: 100%; height: 680px; border: 0"></iframe>'
    )


def _data(result: FigureData, sliders: Sliders, anchors: Floats) -> dict[str, Any]:
    height, width = result.segments.shape
    diameter = DOT_SHARE * (width * height) ** 0.5

    @cache
    def dots(regions: tuple[int, ...]) -> Any:
        return (place_dots(anchors[list(regions)], 1.1 * diameter, (width, height)) + 0.5).round(1).tolist()

    return {
        "k": result.k,
        "alpha": result.alpha,
        "ks": sliders.ks,
        "alphas": sliders.alphas,
        "choices": [
            [vars(choice) | {"dots": dots(choice.picks)} for choice in row] for row in sliders.choices
        ],
        "firm": sliders.firm,
        "meaningful": result.meaningful,
        "evidence": result.evidence,
        "values": result.values.tolist(),
        "errors": result.values_error.tolist(),
        "places": decimal_places(result.values),
        "anchors": (anchors + 0.5).tolist(),
        "diameter": diameter,
        "palette": [to_hex(colour) for colour in colormaps[style.COLOUR_MAP](np.linspace(0, 1, 101))],
        **_synergies(result.matrix),
    }


def _synergies(matrix: Floats) -> dict[str, Any]:
    """The lower triangle as half floats: three digits each, in 8 MB for 2,500 regions."""
    pairs = matrix[np.tri(len(matrix), k=-1, dtype=bool)]
    unit = float(np.abs(pairs).max(initial=0)) / HALF_FLOAT_TOP or 1.0
    return {"unit": unit, "pairs": base64.b64encode((pairs / unit).astype("<f2").tobytes()).decode()}


def _path(shape: Shape) -> str:
    """SVG path data along the pixels' edges, so that the regions tile the image without gaps."""
    parts = []
    for line in shape.outlines:
        corners = np.floor((line[:-1] + line[1:]) / 2).astype(int) + 1  # each step of a contour passes one
        turns = (np.roll(corners, 1, axis=0) != np.roll(corners, -1, axis=0)).all(axis=1)
        parts.append("M" + " ".join(map(str, corners[turns].ravel().tolist())) + "Z")
    return "".join(parts)
