"""The files that a finished study leaves, made from the saved records one image at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from isv_xai.common.files import atomic_write
from isv_xai.errors import IsvError
from isv_xai.evaluation.datasets import Skipped
from isv_xai.evaluation.folder import StudyFolder, write_json
from isv_xai.evaluation.measures import MEASURES
from isv_xai.evaluation.selections import Question, method_name
from isv_xai.evaluation.spreadsheet import write_results
from isv_xai.evaluation.stopwatch import Stopwatch
from isv_xai.evaluation.summary import Scores, collect, summarise
from isv_xai.figures.saving import save_figure
from isv_xai.figures.study_charts import draw_charts
from isv_xai.figures.study_report import Exhibit, render_report
from isv_xai.result.cautions import LOW_PROBABILITY
from isv_xai.result.explanation import Explanation

GALLERY = 12


def write_outputs(
    folder: StudyFolder,
    keys: Sequence[str],
    skipped: Sequence[Skipped],
    question: Question,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """Write results.csv, summary.json, the charts, report.html and timings.json. Returns the summary."""
    stopwatch = Stopwatch()
    with stopwatch.on("reporting"):
        write_results(folder.path / "results.csv", map(folder.record, keys))
        scores = collect(map(folder.record, keys), len(keys))
        summary = {
            "settings": settings
            | {
                "k": question.k,
                "alpha": list(question.alphas),
                "draws": question.draws,
                "selector": question.selector,
            },
            "headline": method_name(question.headline),
            **summarise(scores, question.k, settings["seed"]),
            "skipped": [{"image": each.name, "reason": each.reason} for each in skipped],
        }
        write_json(folder.path / "summary.json", summary)
        charts = {}
        for name, figure in draw_charts(summary, {measure: scores.column(measure) for measure in MEASURES}):
            path = folder.path / "charts" / f"{name}.png"
            save_figure(figure, path)
            charts[name] = path.read_bytes()
        page = render_report(
            summary, charts, _gallery(folder, keys, scores, summary["headline"]), LOW_PROBABILITY
        )
        with atomic_write(folder.path / "report.html") as file:
            file.write(page.encode(errors="backslashreplace"))
    seconds = stopwatch.seconds
    for record in map(folder.record, keys):
        seconds = {stage: spent + record["seconds"][stage] for stage, spent in seconds.items()}
    shares = {stage: spent / sum(seconds.values()) for stage, spent in seconds.items()}
    write_json(folder.path / "timings.json", {"seconds": seconds, "shares": shares})
    return summary


def _gallery(folder: StudyFolder, keys: Sequence[str], scores: Scores, headline: str) -> Iterator[Exhibit]:
    """Images at even ranks from the method's best showing against top-k to its worst: no cherry-picking."""
    deleted = scores.column("deleted_probability")
    order = np.argsort(deleted[:, list(scores.alphas).index(headline)] - deleted[:, 0], kind="stable")
    for rank in np.linspace(0, len(keys) - 1, min(GALLERY, len(keys))).round().astype(int):
        key = keys[int(order[rank])]
        try:
            result = Explanation.load(folder.explanation(key))
        except IsvError:
            continue  # damaged since it was measured; its figures still stand
        yield Exhibit(result, folder.record(key))
