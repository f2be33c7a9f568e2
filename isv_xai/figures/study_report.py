"""A study's report: one page that holds its own pictures and runs no script."""

import base64
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from isv_xai.common.wording import percent
from isv_xai.figures import study_measures, style
from isv_xai.figures.data import FigureData
from isv_xai.figures.shapes import place_dots, shapes, svg_path, target_outlines
from isv_xai.figures.text import one_line

THUMBNAIL = 320
DOT_SHARE = 0.062  # a dot's diameter, as a share of the picture's side


@dataclass(frozen=True)
class Exhibit:
    result: FigureData
    record: Mapping[str, Any]  # the image's name, and its rows of measures


def render_report(
    summary: Mapping[str, Any], charts: Mapping[str, bytes], gallery: Iterable[Exhibit], low: float
) -> str:
    """`low` is the probability under which the summary counts an image as having little to explain."""
    templates = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
    templates.filters.update(
        number=study_measures.number,
        method=study_measures.title,
        percent=percent,
        worded=percent if summary.get("quantity", "probability") == "probability" else study_measures.number,
        share=_share,
        p=_p,
        line=one_line,
    )
    return templates.get_template("study.html").render(
        **{"quantity": "probability", "mean_score": summary["mean_probability"], **summary},
        measures=study_measures.measures_of(summary),
        outcome=study_measures.outcome,
        style=style,
        low=low,
        charts={name: _data_address("png", content) for name, content in charts.items()},
        gallery=[
            _overlays(exhibit, ("top-k", summary["headline"], "spread", "random")) for exhibit in gallery
        ],
    )


def _overlays(exhibit: Exhibit, methods: tuple[str, ...]) -> dict[str, Any]:
    segments = exhibit.result.segments
    height, width = segments.shape
    diameter = DOT_SHARE * (width * height) ** 0.5
    panels = []
    for row in (row for row in exhibit.record["rows"] if row["method"] in methods):
        picked = list(shapes(segments, row["regions"]))
        dots = place_dots(np.array([shape.anchor for shape in picked]), 1.1 * diameter, (width, height)) + 0.5
        outline = svg_path(line for shape in picked for line in shape.outlines)
        panels.append({**row, "outline": outline, "dots": dots.round(1).tolist()})
    photo, file = Image.fromarray(exhibit.result.image), io.BytesIO()
    photo.thumbnail((THUMBNAIL, THUMBNAIL))
    photo.save(file, "JPEG", quality=85)
    return {
        **exhibit.record,
        "photo": _data_address("jpeg", file.getvalue()),
        "score": exhibit.result.score,
        "explained": svg_path(target_outlines(exhibit.result)),
        "size": (width, height),
        "diameter": diameter,
        "panels": panels,
    }


def _data_address(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _share(ratio: float | None) -> str:
    return "–" if ratio is None else f"{ratio:,.1%}".replace("-", "−")


def _p(p: float | None) -> str:
    return "–" if p is None else f"{p:.2g}"
