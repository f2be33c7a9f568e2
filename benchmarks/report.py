"""The journal as Markdown tables and a chart."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression

from benchmarks.accuracy import LONG_BUDGET, OURS, PERMUTATION
from benchmarks.peers import PEERS
from benchmarks.picks import rival_rows
from benchmarks.subjects import HEADLINE, SUBJECTS
from isv_xai import Explanation
from isv_xai.common.files import atomic_write
from isv_xai.estimators.surrogate.evidence import Evidence
from isv_xai.explaining.resuming import kept_by
from isv_xai.figures.saving import save_figure

SCORES = {
    "Value error": "value_error",
    "Stated error": "stated_error",
    "Synergy error": "synergy_error",
    "Top-10 mass": "top10_mass",
    "90% intervals hold": "coverage",
    "Of the top 20": "coverage_top20",
}
COLOURS = dict(zip((OURS, *PEERS), ("#c1272d", "#0072b2", "#009e73", "#e69f00"), strict=True))


def write_report(journal):
    """Writes report.md and errors.png beside the journal, and returns the text."""
    sections = {
        "Accuracy": _accuracy,
        "The peers' value error": _peers,
        f"Reaching the best peer's error at {LONG_BUDGET:,} evaluations": _race,
        "Convergence": _convergence,
        "Whole calls": _calls,
        "The picks' measures over each rival's": rival_rows,
    }
    tables = {title: list(rows(journal)) for title, rows in sections.items()}
    for section in ("growth", "division", "coordinator", "targets", "references"):
        tables[section.capitalize()] = _as_recorded(journal, section)
    for section in ("seeds", "mosaics", "claims"):
        rows = _as_recorded(journal, section)
        means = {key: _mean(rows, key) for row in rows for key in row if key != "image"}
        tables[section.capitalize()] = rows and [*rows, {"image": "Mean"} | means]
    text = "\n".join(f"## {title}\n\n{_markdown(rows)}\n" for title, rows in tables.items() if rows)
    with atomic_write(journal.folder / "report.md") as file:
        file.write(text.encode())
    if journal.find(section="plain"):
        save_figure(_chart(journal), journal.folder / "errors.png")
    return text


def _as_recorded(journal, section):
    return [{k: v for k, v in row.items() if k != "section"} for row in journal.find(section=section)]


def _markdown(rows):
    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "" if value is None else f"{value:,d}" if isinstance(value, int) else value

    titles = list(dict.fromkeys(title for row in rows for title in row))
    lines = [titles, ["---"] * len(titles), *([cell(row.get(title)) for title in titles] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _mean(rows, key):
    numbers = [row[key] for row in rows if row.get(key) is not None]
    return float(np.mean(numbers)) if numbers else None


def _at_own_budget(journal, name, method):
    return journal.find(section="accuracy", subject=name, method=method, budget=SUBJECTS[name].budget)


def _accuracy(journal):
    runs = {name: _at_own_budget(journal, name, OURS) for name in SUBJECTS}
    runs["mean at 4,000"] = [row for name in HEADLINE for row in runs[name]]
    for name, rows in runs.items():
        if rows:
            scores = {title: _mean(rows, key) for title, key in (SCORES | {"Seconds": "seconds"}).items()}
            if name in SUBJECTS:
                scores["Half-way at"] = _half_way(journal.folder / f"{name}.{rows[0]['budget']}.0.npz")
            yield {"Subject": name, "Budget": rows[0]["budget"], "Runs": len(rows)} | scores


def _half_way(path):
    """The share of the regions that must show for the mean probability to reach half of the picture's."""
    result = Explanation.load(path)
    evidence = Evidence.restore(kept_by(result).samples, len(result.values))
    shares, probabilities = evidence.coalitions.mean(axis=1), expit(evidence.outputs[:, 0])
    rising = IsotonicRegression().fit_transform(shares, probabilities)
    return float(shares[rising >= result.probability / 2].min(initial=1))


def _peers(journal):
    for name in SUBJECTS:
        errors = {
            method: _mean(_at_own_budget(journal, name, method), "value_error")
            for method in (*PEERS, PERMUTATION, OURS)
        }
        peers = [errors[method] for method in PEERS if errors[method] is not None]
        if peers:
            yield {
                "Subject": name,
                **errors,
                "Best peer over ours": errors[OURS] and min(peers) / errors[OURS],
            }


def _race(journal):
    for plain in journal.find(section="plain"):
        for peer in journal.find(section="accuracy", budget=LONG_BUDGET):
            seconds = peer["evaluations"] / plain["eager_rate"]
            ours = journal.find(section="accuracy", subject=peer["subject"], method=OURS)
            enough = [row for row in ours if row["value_error"] <= peer["value_error"]]
            if first := min(enough, key=lambda row: row["budget"], default=None):
                yield {
                    "Subject": peer["subject"],
                    "Peer": peer["method"],
                    "Its error": peer["value_error"],
                    "Its seconds": seconds,
                    "Our budget": first["budget"],
                    "Our error": first["value_error"],
                    "Our seconds": first["seconds"],
                    "Times fewer": peer["evaluations"] / first["evaluations"],
                    "Times sooner": seconds / first["seconds"],
                }


def _convergence(journal):
    for row in journal.find(section="convergence"):
        yield {"Subject": row["subject"], "Evaluations": row["budget"]} | {
            t: row[k] for t, k in SCORES.items()
        }


def _calls(journal):
    for row in journal.find(section="speed") + journal.find(section="regions"):
        yield {
            "Model": row.get("model", "resnet18"),
            "Regions": row["regions"],
            "Backend": row["backend"],
            "Evaluations/s": row.get("rate"),
            "Eager/s": row.get("eager_rate"),
            "Eager batch": row.get("eager_batch"),
            "Ratio": row.get("ratio"),
            "Seconds": row["seconds"],
            "Outside the model": row["outside_model"],
            "Peak MB": row["peak_mb"],
        }


def _chart(journal):
    """A column for each subject: error against evaluations above, and against seconds below."""
    rate = journal.find(section="plain")[0]["eager_rate"]
    names = [name for name in HEADLINE if journal.find(section="accuracy", subject=name)]
    figure = Figure((max(2.7 * len(names), 8), 5.6), layout="constrained")
    axes = figure.subplots(2, max(len(names), 1), sharex="row", sharey=True, squeeze=False)
    for name, (above, below) in zip(names, axes.T, strict=False):
        for method, colour in COLOURS.items():
            rows = journal.find(section="accuracy", subject=name, method=method)
            runs = [
                [row for row in rows if row["budget"] == b] for b in sorted({row["budget"] for row in rows})
            ]
            errors, counts = ([_mean(each, key) for each in runs] for key in ("value_error", "evaluations"))
            seconds = [_mean(each, "seconds") or _mean(each, "evaluations") / rate for each in runs]
            above.loglog(counts, errors, "o-", color=colour, markersize=4, label=method)
            below.loglog(seconds, errors, "o-", color=colour, markersize=4)
        above.set(title=name.replace("_", " "), xlabel="evaluations")
        below.set(xlabel="seconds")
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[:, 0]:
        ax.set_ylabel("value error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
