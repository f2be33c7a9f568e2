"""results.csv: a row per image and method."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from isv_xai.common.files import atomic_write

HEADER = (
    *("image", "target", "label", "probability", "baseline_probability"),
    *("method", "alpha", "k", "regions", "guarded"),
    *(
        "shapley_sum",
        "synergy_sum",
        "fresh_synergy",
        "fresh_synergy_error",
        "clusters",
        "silhouette",
        "spread",
    ),
    *("deleted_probability", "deletion_auc", "insertion_auc", "explanation"),
    *("log_odds_fall", "inpainted_fall", "touching_pairs"),
    *("score", "baseline_score"),
)
# A spreadsheet may also start a new cell after a semicolon, a tab or a line break.
FORMULA = re.compile(r'(\A|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def write_results(path: Path, records: Iterable[dict[str, Any]]) -> None:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(HEADER)
        for record in records:
            for row in record["rows"]:
                cells = (
                    record | row | {"k": len(row["regions"]), "regions": " ".join(map(str, row["regions"]))}
                )
                writer.writerow(_cell(cells[name]) for name in HEADER)
        text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return FORMULA.sub(r"\1'", value)
    return f"{value + 0.0:.6g}" if isinstance(value, float) else value
