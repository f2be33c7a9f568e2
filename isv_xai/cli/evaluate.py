"""isv-xai evaluate: a study of the picks' diversity over a whole data set."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from isv_xai.cli.options import INTERRUPTED, option, read_flags
from isv_xai.cli.output import JsonFlag, print_json, print_table, printable, progress_bar
from isv_xai.errors import IsvError

EXAMPLE = "isv-xai evaluate IMAGES/ --model resnet18 --out runs/study"


def command(
    context: typer.Context,
    images: Annotated[
        str | None, typer.Argument(metavar="IMAGES", help="Class folders, a flat folder, or a CSV file.")
    ] = None,
    config: Annotated[str | None, option("FILE", "A TOML file of these settings. Flags override it.")] = None,
    out: Annotated[str | None, option("FOLDER", "Where the study is kept. Default: runs/study.")] = None,
    model: Annotated[
        str | None, option("NAME", "As for explain. Default: efficientnet_b0.", "--model")
    ] = None,
    limit: Annotated[int | None, option("N", "Study a seeded sample of this many images.")] = None,
    k: Annotated[int | None, option("N", "Picks per image. Default: 10.", "-k", "--k")] = None,
    target: Annotated[
        str | None, option("WHAT", "As for explain, for every image. Default: its label.")
    ] = None,
    alpha: Annotated[
        list[str] | None, option("X,X", "Compared with top-k. Default: 0.25,0.5,0.75,1.")
    ] = None,
    selector: Annotated[
        str | None, option("NAME", "The rule at each alpha: divisor (the default) or paper.")
    ] = None,
    draws: Annotated[int | None, option("N", "Fresh synergy draws per selection. Default: 16.")] = None,
    workers: Annotated[int | None, option("N", "Start a local Dask cluster of this many processes.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Join this Dask scheduler.")] = None,
    wait: Annotated[
        float | None, option("SECONDS", "Give up after this long without a worker. Default: 3600.")
    ] = None,
    as_json: JsonFlag = False,
    baseline: Annotated[
        str | None, option("WHAT", "As for explain. Default: the mean of 50 of IMAGES.")
    ] = None,
    budget: Annotated[int | None, option("N", "The most evaluations per explanation. Default: 4000.")] = None,
    segments: Annotated[int | None, option("N", "About how many regions. Default: 250.")] = None,
    seed: Annotated[
        int | None, option("N", "Seeds the sample, the baseline and all estimates. Default: 0.")
    ] = None,
    encoding: Annotated[str | None, option("NAME", "The CSV file's encoding, if not Unicode.")] = None,
    estimator: Annotated[str | None, option("NAME", "As for explain.")] = None,
    orders: Annotated[int | None, option("N", "As for explain.")] = None,
    tolerance: Annotated[float | None, option("X", "As for explain.")] = None,
    until: Annotated[str | None, option("firm", "As for explain.")] = None,
    time_limit: Annotated[float | None, option("SECONDS", "As for explain, for each image.")] = None,
    fit: Annotated[str | None, option("HOW", "As for explain.")] = None,
    weights: Annotated[str | None, option("FILE", "As for explain.")] = None,
    labels: Annotated[str | None, option("FILE", "As for explain.")] = None,
    preprocess: Annotated[str | None, option("JSON", "As for explain.")] = None,
    output: Annotated[str | None, option("KIND", "As for explain.")] = None,
    head: Annotated[str | None, option("KEY", "As for explain.")] = None,
    backend: Annotated[str | None, option("NAME", "As for explain.")] = None,
    device: Annotated[
        str | None, option("NAME", "As for explain. Default: a GPU per worker, if any.")
    ] = None,
    threads: Annotated[
        int | None, option("N", "For each worker's model. Default: its share of the cores.")
    ] = None,
) -> None:
    """Compare the picks with top-k, occlusion, Grad-CAM and others over a data set, and write a report.

    Each image is saved as it finishes. Run the same command again to carry on.
    """
    flags = {name: value for name, value in context.params.items() if value not in (None, (), [])}
    try:
        summary, folder = _study(flags)
    except KeyboardInterrupt:
        print("Interrupted. Finished images are saved: run the same command to carry on.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)
        print(f"\nWrote results.csv, summary.json and report.html in {printable(folder)}")


def _study(flags: dict[str, Any]) -> tuple[dict[str, Any], Path]:
    from isv_xai.evaluation.config import DEFAULT_OUT, read_config

    del flags["as_json"]
    settings = read_config(flags.pop("config")) if "config" in flags else {}
    if flags.keys() & {"workers", "scheduler"}:  # either flag overrides both keys
        settings = {name: value for name, value in settings.items() if name not in ("workers", "scheduler")}
    if "estimator" in flags and flags["estimator"] != "permutation":
        settings.pop("orders", None)
    if "alpha" in flags:
        flags["alpha"] = _read_alphas(",".join(flags["alpha"]))
    settings |= read_flags(flags)
    if "images" not in settings:
        raise IsvError(
            "No images are named. Give a folder or a CSV file as IMAGES, or as images in --config."
        )

    from isv_xai.evaluation.runner import evaluate

    with progress_bar("Images") as report:
        summary = evaluate(**settings, progress=report, notify=lambda news: print(news, file=sys.stderr))
    return summary, Path(settings.get("out", DEFAULT_OUT))


def _read_alphas(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError as error:
        raise IsvError(f"--alpha {text!r} is not a list of numbers. Write it like 0.25,0.5.") from error


def _print_summary(summary: dict[str, Any]) -> None:
    from isv_xai.figures.study_measures import measures_of, number, outcome

    methods, headline = summary["methods"], summary["headline"]
    print(f"Means over {summary['images']:,} images; the last column is {headline} against top-k.\n")
    rows = [
        (
            measure.title,
            *(number(method["measures"][key]["mean"]) for method in methods.values()),
            outcome(key, methods[headline]["against"]["top-k"][key]),
        )
        for key, measure in measures_of(summary).items()
    ]
    print_table(("Measure", *methods, "Outcome"), rows)
