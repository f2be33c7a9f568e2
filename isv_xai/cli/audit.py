"""isv-xai audit: what a model relies on across a data set, and whether that holds up on the model."""

from pathlib import Path
from typing import Annotated, Any

from isv_xai.cli.options import config_flags, option
from isv_xai.cli.output import JsonFlag, print_json, printable, progress_bar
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

EXAMPLE = "isv-xai audit IMAGES/ --model resnet18 --weights best.pth --out runs/audit"
NOT_ASKED = ("k", "alpha", "selector", "target")  # an audit explains each prediction, and reads no picks
OWN_KEYS = {**dict.fromkeys(("only", "annotations", "against", "encoder"), (str,)), "classes": (str, list)}


@config_flags(
    *NOT_ASKED,
    **RUN_HELP,
    segments="About how many regions (SLIC superpixels). Default: 64.",
    budget="The most evaluations of the model for one explanation. Default: 160.",
    scale="What is explained: log_odds or probability. Default: log_odds.",
)
def command(
    images: ImagesArgument = None,
    config: ConfigOption = None,
    out: Annotated[str | None, option("FOLDER", "Where the audit is kept. Default: runs/audit.")] = None,
    limit: Annotated[
        int | None, option("N", "Explain only this many images, from every class and with room for errors.")
    ] = None,
    only: Annotated[str | None, option("wrong", "Explain only the wrong predictions, or the right.")] = None,
    classes: Annotated[
        list[str] | None, option("NAME,NAME", "Explain only images that have, or are given, these classes.")
    ] = None,
    annotations: Annotated[
        str | None, option("PATH", "The objects: COCO JSON, or a folder of Pascal VOC, YOLO or mask files.")
    ] = None,
    against: Annotated[
        str | None, option("FOLDER", "An earlier audit, whose cues are tested on this model too.")
    ] = None,
    encoder: Annotated[
        str | None,
        option("NAME", "The model that says what looks alike. Default: --model, or else resnet18."),
    ] = None,
    encoding: EncodingOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    wait: WaitOption = None,
    as_json: JsonFlag = False,
    **options: Any,
) -> None:
    """Find what a model relies on across a data set, test each cue on the model, and write a report.

    Each image is saved as it finishes. Run the same command again to carry on.
    """
    flags = {
        **options,
        **{"images": images, "out": out, "limit": limit, "only": only, "classes": classes or None},
        **{"annotations": annotations, "against": against, "encoder": encoder, "encoding": encoding},
        **{"workers": workers, "scheduler": scheduler, "wait": wait},
    }
    with resumable():
        from isv_xai.audit.runner import DEFAULT_OUT, audit
        from isv_xai.runs.config_file import RUN_KEYS, read_settings

        keys = {name: types for name, types in {**RUN_KEYS, **OWN_KEYS}.items() if name not in NOT_ASKED}
        settings = merge_flags(read_settings(config, keys) if config else {}, flags)
        with progress_bar("Done") as report:
            summary = audit(**settings, progress=report, notify=notify)
    if as_json:
        print_json(summary)
        return
    for finding in summary["findings"]:
        print(printable(finding))
    folder = Path(settings.get("out", DEFAULT_OUT))
    print(f"\nWrote report.html, images.csv and summary.json in {printable(folder)}")
