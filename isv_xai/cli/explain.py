"""isv-xai explain: pick the regions of images, or add evaluations to a saved explanation."""

import os
import sys
from dataclasses import is_dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isv_xai.cli.live import following
from isv_xai.cli.many import explain_many
from isv_xai.cli.options import INTERRUPTED, option, read_flags
from isv_xai.cli.output import JsonFlag, printable
from isv_xai.cli.results import FigureOption, HtmlOption, KindOption, SaveOption, check_outputs, deliver
from isv_xai.errors import Interrupted, IsvError

if TYPE_CHECKING:
    from isv_xai.result.explanation import Explanation

EXAMPLE = "isv-xai explain photo.jpg --model resnet18 -k 10 --figure photo.png --save photo.npz"
# What defines a saved explanation's game and its samples, and so cannot change when it is refined.
FIXED = ("target", "segments", "baseline", "fit", "preprocess", "labels", "output", "estimator", "seed")


def command(
    images: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="IMAGE", help="JPEG, PNG, WebP, TIFF, BMP, GIF or HEIC. With --out, several or a folder."
        ),
    ] = None,
    model: Annotated[
        str | None,
        option(
            "NAME",
            "A timm name, torchvision:NAME, a Hugging Face OWNER/NAME or folder, or an .onnx or .xml file. "
            "Default: efficientnet_b0.",
            "--model",
        ),
    ] = None,
    k: Annotated[int | None, option("N", "How many regions to pick. Default: 10.", "-k", "--k")] = None,
    target: Annotated[
        str | None,
        option(
            "WHAT",
            "A class name or index; or, in quotes, Contrast('tabby', 'lynx'), Score(0), "
            "Similarity('other.jpg'), Detection('cat'), Segment('person') or "
            "Prompt('a dog', against=['a cat']). Default: the predicted class or strongest detection.",
        ),
    ] = None,
    alpha: Annotated[float | None, option("X", "From 0 (top-k) to 1 (most spread). Default: 0.5.")] = None,
    selector: Annotated[
        str | None, option("NAME", "divisor (default), or paper for the paper's Algorithm 2.")
    ] = None,
    figure: FigureOption = None,
    kind: KindOption = "picks",
    save: SaveOption = None,
    html: HtmlOption = None,
    out: Annotated[
        Path | None, option("FOLDER", "Write a saved explanation and a figure for each IMAGE here.")
    ] = None,
    as_json: JsonFlag = False,
    budget: Annotated[
        int | None,
        option("N", "The most evaluations of the model. Default: 4000, or 100000 with --time-limit."),
    ] = None,
    tolerance: Annotated[float | None, option("X", "Stop early at this relative error, such as 0.2.")] = None,
    until: Annotated[str | None, option("firm", "Stop early once the picks would probably stay.")] = None,
    time_limit: Annotated[
        float | None, option("SECONDS", "The best answer in this time, once the model is loaded.")
    ] = None,
    refine: Annotated[
        Path | None, option("FILE", "Add --budget evaluations to this saved explanation, in place of IMAGE.")
    ] = None,
    segments: Annotated[int | None, option("N", "About how many regions. Default: 250.")] = None,
    baseline: Annotated[
        str | None,
        option("WHAT", "A folder of images, one image, a colour or blur. Default: the model's mean colour."),
    ] = None,
    fit: Annotated[str | None, option("HOW", "crop (default), or resize to keep the whole picture.")] = None,
    weights: Annotated[Path | None, option("FILE", "Your own checkpoint: safetensors or torch.")] = None,
    labels: Annotated[
        Path | None, option("FILE", "Class names, one a line, or a table, JSON or YAML file.")
    ] = None,
    preprocess: Annotated[
        str | None,
        option("JSON", 'Changes to the model\'s own preprocessing, such as {"mean": 0.5, "std": 0.5}.'),
    ] = None,
    output: Annotated[
        str | None,
        option(
            "KIND",
            "What the model returns: auto, logits, multilabel, probabilities, percentages, bytes, "
            "log_probabilities, or score for a regression value.",
        ),
    ] = None,
    head: Annotated[
        str | None, option("KEY", "Which of the model's outputs to read: a name or a position.")
    ] = None,
    estimator: Annotated[
        str | None, option("NAME", "auto (default), exact, permutation or surrogate.")
    ] = None,
    orders: Annotated[int | None, option("N", "The most orders that permutation samples.")] = None,
    seed: Annotated[int | None, option("N", "The same seed gives the same result. Default: 0.")] = None,
    device: Annotated[str | None, option("NAME", "cpu, cuda, cuda:N or mps. Default: the best here.")] = None,
    backend: Annotated[str | None, option("NAME", "auto (default), openvino or torch.")] = None,
    threads: Annotated[int | None, option("N", "Threads for the model. Default: all cores.")] = None,
) -> None:
    """Pick the k regions of an image that made a model decide.

    Ctrl-C keeps what was paid for: in --save, or else in a new file IMAGE.partial.npz in the current folder.
    """
    given = {
        **{"model": model, "weights": weights, "labels": labels, "preprocess": preprocess, "output": output},
        **{"k": k, "alpha": alpha, "target": target, "segments": segments, "baseline": baseline, "fit": fit},
        **{"estimator": estimator, "budget": budget, "tolerance": tolerance, "orders": orders, "seed": seed},
        **{"selector": selector, "device": device, "backend": backend, "threads": threads, "head": head},
        **{"until": until, "time_limit": time_limit},
    }
    # What is left out takes the library's default, or the saved explanation's.
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    source = images[0] if images else refine
    if source is None or (images and refine):
        raise IsvError("Name one IMAGE or more, or one saved explanation with --refine.")
    options = read_flags(options)
    if out is not None or len(images or ()) > 1 or (images and os.path.isdir(source)):  # noqa: PTH112
        if out is None or not images or figure or save or html:
            raise IsvError(
                "Several images go with --out FOLDER, and one with --figure, --save, --html or --refine."
            )
        explain_many(images, out, options, kind=kind, as_json=as_json)
        return
    named = (
        (model, baseline, *vars(options["target"]).values())
        if is_dataclass(options.get("target"))
        else (model, baseline)
    )
    inputs = [
        Path(path) for path in (*(images or ()), weights, labels, *named) if isinstance(path, str | Path)
    ]
    check_outputs(figure, save, html, kind=kind, inputs=inputs)
    if refine:
        check_outputs(figure, None, html, inputs=[refine])  # only --save may replace it
    try:
        with following(time_limit) as listeners:
            options |= listeners
            result, original = (_refine(source, options), None) if refine else _explain(source, options)
    except Interrupted as stop:
        _keep(stop.partial, save or _unused_name(source))
        raise typer.Exit(INTERRUPTED) from None
    except KeyboardInterrupt:
        print("Interrupted before there was anything to save.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    deliver(result, figure=figure, save=save, html=html, as_json=as_json, kind=kind, image=original)


def _explain(image: Path, options: dict[str, Any]) -> tuple["Explanation", Any]:
    """The result, and the picture to draw it on."""
    from isv_xai.explaining.explainer import explain
    from isv_xai.images.reading import read_image

    if image.suffix.lower() == ".npz":
        raise IsvError(f"{image} is not an image. For a saved explanation use --refine, or isv-xai plot.")
    picture = read_image(image, checked=False)
    result: Explanation = explain(picture, **options)
    return result, picture


def _refine(saved: Path, options: dict[str, Any]) -> "Explanation":
    from isv_xai.explaining.explainer import Explainer
    from isv_xai.explaining.resuming import kept_by
    from isv_xai.result.explanation import Explanation

    if fixed := [name for name in FIXED if name in options]:
        raise IsvError(f"--{fixed[0]} cannot change when refining. Leave it out, or explain the image again.")
    picking = {name: options.pop(name) for name in ("k", "alpha", "selector") if name in options}
    result = Explanation.load(saved).select(**picking)
    kept_by(result)
    settings = result.settings
    if "model" not in options and not settings.get("by_name"):
        raise IsvError(f"{saved} was made with a model object. Name it with --model, or refine it in Python.")
    if settings.get("weights") and not {"weights", "model"} & options.keys():
        raise IsvError(
            f"{saved} was made with the weights {settings['weights']!r}. Pass them with --weights."
        )
    same: dict[str, Any] = {
        "model": str(settings.get("model")),
        "head": settings.get("head"),
        "estimator": result.estimator,
    }
    return Explainer(**{**same, **options}).refine(result)


def _unused_name(source: Path) -> Path:
    stem = source.stem.partition(".partial")[0]
    names = (Path(f"{stem}.partial{f'-{number}' if number > 1 else ''}.npz") for number in count(1))
    return next(name for name in names if not name.exists() and not name.is_symlink())


def _keep(partial: "Explanation", path: Path) -> None:
    partial.save(path)
    print(
        f"Interrupted. Saved {partial.evaluations:,} evaluations in {printable(path)}; "
        "isv-xai plot shows them, and isv-xai explain --refine carries on.",
        file=sys.stderr,
    )
