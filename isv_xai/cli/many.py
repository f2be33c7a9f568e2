"""isv-xai explain with --out: many images, and one model loaded."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from isv_xai.cli.options import INTERRUPTED
from isv_xai.cli.output import print_json, printable, progress_bar
from isv_xai.cli.results import check_outputs, write_files
from isv_xai.errors import Interrupted, IsvError, warn

if TYPE_CHECKING:
    from isv_xai.result.explanation import Explanation

FOR_EACH = ("k", "target", "alpha", "selector")
LISTED = 10  # images that a repeated warning names


def explain_many(given: list[Path], out: Path, options: dict[str, Any], *, kind: str, as_json: bool) -> None:
    """Writes NAME.npz and NAME.KIND.png for each image. Bad files are passed over, and named at the end."""
    from isv_xai.explaining.explainer import Explainer
    from isv_xai.figures.kinds import check_kind
    from isv_xai.games.selector import DIVISOR, check_selection
    from isv_xai.images.reading import read_image

    check_kind(kind)
    each = {name: options.pop(name) for name in FOR_EACH if name in options}
    check_selection(each.get("k", 10), each.get("alpha", 0.5), selector=each.get("selector", DIVISOR))
    stems = _stems(given, out)
    _create(out)
    inputs = {image.resolve() for image in stems}
    done: list[dict[str, Any]] = []
    failed: dict[Path, str] = {}
    said: dict[str, list[Path]] = {}
    try:
        with progress_bar("Images") as report:
            explainer = Explainer(**options)
            for position, (image, stem) in enumerate(stems.items()):
                report(position, len(stems))
                save, figure = (Path(f"{stem}.{ending}") for ending in ("npz", f"{kind}.png"))
                try:
                    with _naming(image, said):
                        picture = read_image(image, checked=False)
                        _create(stem.parent)
                        check_outputs(figure, save, None, inputs=inputs & {save.resolve(), figure.resolve()})
                        result: Explanation = explainer.explain(picture, **each)
                        write_files(result, figure=figure, save=save, html=None, kind=kind, image=picture)
                except IsvError as error:
                    failed[image] = str(error)
                    continue
                if as_json:
                    done.append({"file": str(image), "saved": str(save), **result.summary()})
                else:
                    print(
                        printable(f"{image}: {result.label} ({result.worded(result.score)}), {save}"),
                        flush=True,
                    )
    except KeyboardInterrupt as stop:
        if isinstance(stop, Interrupted):
            stop.partial.save(f"{stem}.partial.npz")
        print(f"Interrupted. What was paid for is in {printable(out)}.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    _warn_of_repeats(said)
    if as_json:
        failures = [{"file": str(image), "reason": reason} for image, reason in failed.items()]
        print_json({"explanations": done, "failed": failures})
    for image, reason in failed.items():
        print(printable(f"Failed: {image}: {reason}"), file=sys.stderr)
    if failed:
        raise IsvError(
            f"{len(failed):,} of {len(stems):,} images could not be explained; they are named above."
        )


def _stems(given: list[Path], out: Path) -> dict[Path, Path]:
    """For each image, where its files go, without their endings. A folder's layout is kept."""
    from isv_xai.images.baselines import images_in

    names: dict[Path, Path] = {}
    for path in given:
        if not os.path.isdir(path):  # noqa: PTH112 (never raises)
            names.setdefault(path, Path(path.name))
            continue
        if path.resolve() == out.resolve():
            raise IsvError(f"--out {out} would mix figures with the images. Choose another folder.")
        inside = out.resolve().is_relative_to(path.resolve())  # an earlier run's figures are no input
        files = [file for file in images_in(path) if not (inside and out.resolve() in file.resolve().parents)]
        if not files:
            raise IsvError(f"The folder {path} holds no image. Name one that does.")
        names |= {file: file.relative_to(path) for file in files}
    stems, taken = {}, set[str]()
    for image, name in names.items():
        choices = (name.parent / f"{name.stem}{f'-{number}' * (number > 1)}" for number in count(1))
        stem = next(choice for choice in choices if str(choice).casefold() not in taken)
        taken.add(str(stem).casefold())
        stems[image] = out / stem
    return stems


def _create(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise IsvError(f"Cannot create {folder}: {error.strerror}. Choose another --out.") from error


@contextmanager
def _naming(image: Path, said: dict[str, list[Path]]) -> Iterator[None]:
    """Warnings name their image, and each is given once. `said` gathers the images of each."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in caught:
            if (message := str(warning.message)) not in said:
                warnings.warn(f"{image}: {message}", warning.category, stacklevel=1)
            said.setdefault(message, []).append(image)


def _warn_of_repeats(said: dict[str, list[Path]]) -> None:
    for message, (_, *others) in said.items():
        if others:
            listed = ", ".join(map(str, others[:LISTED])) + f" and {len(others) - LISTED:,} more" * (
                len(others) > LISTED
            )
            warn(f"Also for {listed}: {message}")
