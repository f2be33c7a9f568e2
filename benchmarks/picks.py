"""The default picks on photographs that nothing was tuned on: rivals, second seeds, mosaics and claims."""

import csv
import json
from functools import cache, partial
from math import ceil

import numpy as np

from benchmarks.agreement import agreement
from benchmarks.mosaics import mosaic_of, score_mosaic
from benchmarks.replay import hints_of, stopped_when_firm
from benchmarks.subjects import outside
from isv_xai import Explainer, Explanation
from isv_xai.evaluation import evaluate
from isv_xai.figures.study_measures import number
from isv_xai.runs.datasets import sample_positions

MODEL = "resnet18"
# The shares of the images that also get a second seed, a mosaic, and a greedy search.
SECOND_SEEDS, MOSAICS, GREEDY = 0.25, 0.125, 0.1


def run(journal, data, images=50):
    """`images` are the start of a study's seeded sample. Tuning may use only those past the first 50."""
    if data is None:
        return
    source, out = outside(data, "images/study"), journal.folder / "study"
    summary = evaluate(source, MODEL, out=out, limit=images, draws=4)
    journal.once(partial(_against_rivals, summary), section="rivals", images=images)
    with (out / "results.csv").open(encoding="utf-8", newline="") as file:
        files = {row["image"]: out / row["explanation"] for row in csv.DictReader(file)}
    names = [list(files)[position] for position in sample_positions(list(files), images, "sample", 0)]
    baseline = [
        source / name for name in json.loads((out / "settings.json").read_text())["baseline"]["members"]
    ]
    again, plain = Explainer(MODEL, baseline=baseline, seed=1), Explainer(MODEL, fit="resize")
    fillers = sorted(outside(data, "images/baseline").iterdir())

    hints = cache(lambda: hints_of(plain, Explanation.load(files[names[0]])))

    def second(name, first):
        if not (file := journal.folder / f"second.{files[name].name}").exists():
            again.explain(source / name, target=first.target).save(file)
        return Explanation.load(file)

    def second_seed(name, first):
        return agreement(first, second(name, first))

    def until_firm(name, first):
        whole = first, second(name, first)
        one, other = (stopped_when_firm(each, hints()) for each in whole)
        spent = (one.evaluations + other.evaluations) / sum(each.evaluations for each in whole)
        return {"spent": spent, "shared": len(set(one.regions) & set(other.regions))}

    for place, name in enumerate(names):
        first = Explanation.load(files[name])
        if place < ceil(SECOND_SEEDS * images):
            journal.once(partial(second_seed, name, first), section="seeds", image=name)
            journal.once(partial(until_firm, name, first), section="firm", image=name)
        if sum(row["recognised"] for row in journal.find(section="mosaics")) < ceil(MOSAICS * images):
            mosaic = mosaic_of(source / name, fillers, np.random.default_rng(place))
            score = partial(
                score_mosaic, plain, *mosaic, first.target, journal.folder / f"mosaic.{place}.npz"
            )
            journal.once(score, section="mosaics", image=name)
        if first.claim and len(journal.find(section="claims")) < ceil(GREEDY * images):
            journal.once(partial(_claims, plain, first), section="claims", image=name)


def _against_rivals(summary):
    against = summary["methods"][summary["headline"]]["against"]
    shown = ("shapley_sum", "touching_pairs", "log_odds_fall", "inpainted_fall")
    return {
        "against": {rival: {measure: each[measure] for measure in shown} for rival, each in against.items()}
    }


def _claims(explainer, result):
    outputs = explainer.game(result).log_odds.outputs
    greedy, spent = greedy_search(outputs, len(result.values), result.target, result.evaluations)
    return {"ours": len(result.claim.regions), "greedy": greedy, "greedy_evaluations": spent}


def greedy_search(outputs, n, target, budget):
    """Hide the region that most cuts the target's lead, again and again. None if the budget ends first."""
    shown, spent = np.ones(n, dtype=bool), 0
    while shown.any() and spent + shown.sum() <= budget:
        tries = shown & ~np.eye(n, dtype=bool)[shown]
        scores = outputs(tries)
        leads = scores[:, target] - np.delete(scores, target, axis=1).max(axis=1)
        shown, spent = tries[leads.argmin()], spent + len(tries)
        if leads.min() < 0:
            return int((~shown).sum()), spent
    return None, spent


def rival_rows(journal):
    for row in sorted(journal.find(section="rivals"), key=lambda row: row["images"])[-1:]:
        for rival, measures in row["against"].items():
            yield {"Rival": rival, "Images": row["images"]} | {
                measure: f"{number(each['ratio_of_sums'])}×, {each['verdict']}"
                for measure, each in measures.items()
            }
