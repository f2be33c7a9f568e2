"""isv-xai evaluate: a study of the picks' diversity over a whole data set."""

from pathlib import Path
from typing import Annotated, Any

from isv_xai.cli.options import config_flags, option
from isv_xai.cli.output import JsonFlag, print_json, print_table, printable, progress_bar
from isv_xai.cli.run_options import (
    RUN_HELP,
    ConfigOption,
    EncodingOption,
    ImagesArgument,
    SchedulerOption,
    WaitOption,
    WorkersOption,
    merge_flags,
    notify,
    resumable,
)
from isv_xai.errors import IsvError

EXAMPLE = "isv-xai evaluate IMAGES/ --model resnet18 --out runs/study"


@config_flags(**RUN_HELP, target="As for explain, for every image. Default: its label.")
def command(
    images: ImagesArgument = None,
    config: ConfigOption = None,
    out: Annotated[str | None, option("FOLDER", "Where the study is kept. Default: runs/study.")] = None,
    limit: Annotated[int | None, option("N", "Study a seeded sample of this many images.")] = None,
    alpha: Annotated[
        list[str] | None, option("X,X", "Compared with top-k. Default: 0.25,0.5,0.75,1.")
    ] = None,
    draws: Annotated[int | None, option("N", "Fresh synergy draws per selection. Default: 16.")] = None,
    encoding: EncodingOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    wait: WaitOption = None,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Compare the picks with top-k, occlusion, Grad-CAM and others over a data set, and write a report.

    Each image is saved as it finishes. Run the same command again to carry on.
    """
    flags = {
        **options,
        **{"images": images, "out": out, "limit": limit, "encoding": encoding},
        **{"alpha": _read_alphas(",".join(alpha)) if alpha else None, "draws": draws},
        **{"workers": workers, "scheduler": scheduler, "wait": wait},
    }
    with resumable():
        from isv_xai.evaluation.study import DEFAULT_OUT, evaluate, read_config

        settings = merge_flags(read_config(config) if config else {}, flags)
        with progress_bar("Images") as report:
            summary = evaluate(**settings, progress=report, notify=notify)
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)
        folder = Path(settings.get("out", DEFAULT_OUT))
        print(f"\nWrote results.csv, summary.json and report.html in {printable(folder)}")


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
