"""`isv-xai plot`: pick again and draw from saved explanations, without the model."""

from pathlib import Path
from typing import Annotated

import typer

from isv_xai.cli.output import JsonFlag, print_json, print_table
from isv_xai.cli.results import FigureOption, HtmlOption, SaveOption, check_outputs, deliver, print_written
from isv_xai.errors import IsvError

EXAMPLE = "isv-xai plot photo.npz -k 5 --alpha 0.8 --kind panels --figure photo.pdf"


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="Files from explain --save. Several make a grid.")
    ],
    k: Annotated[
        int | None,
        typer.Option("-k", "--k", metavar="N", help="How many regions to pick. Default: as saved."),
    ] = None,
    alpha: Annotated[
        list[float] | None,
        typer.Option(
            "--alpha",
            metavar="X",
            help="0 is top-k, 1 spreads most. Default: as saved. "
            "Repeat it for the columns of a grid, which are otherwise 0, 0.25, 0.5, 0.75 and 1.",
        ),
    ] = None,
    selector: Annotated[
        str | None,
        typer.Option(
            "--selector", metavar="NAME", help="The rule that picks: divisor or paper. Default: as saved."
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="The figure: picks, heatmap, panels (picks, heat map and top-k) or grid (files by alpha). "
            "Default: picks, or grid for several files or alphas.",
        ),
    ] = None,
    image: Annotated[
        list[Path] | None,
        typer.Option("--image", metavar="FILE", help="The original image, to draw on. One for each FILE."),
    ] = None,
    figure: FigureOption = None,
    save: SaveOption = None,
    html: HtmlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Pick again from a saved explanation, and draw it. Needs no model."""
    from isv_xai.errors import warn
    from isv_xai.result.explanation import Explanation

    alphas = alpha or []
    several = len(files) > 1 or len(alphas) > 1
    if kind is not None and figure is None:
        raise IsvError("--kind chooses a figure, but no file is named for it. Add --figure FILE.png.")
    if image and (figure is None or len(image) != len(files)):
        raise IsvError(
            "--image is the image that a figure is drawn on. Give --figure, and one for each FILE."
        )
    kind = kind or ("grid" if several else "picks")
    check_outputs(figure, None, html, kind=kind, inputs=files)
    check_outputs(
        figure, save, html, inputs=image or ()
    )  # --save may replace the explanation that it was read from
    if several and kind != "grid":
        raise IsvError(f"--kind {kind} shows one file at one alpha. Give just one, or use --kind grid.")
    if kind == "grid":
        if save is not None or html is not None:
            raise IsvError("--save and --html hold one explanation, not a grid. Give one file and one alpha.")
        _grid(files, k, alphas, selector, figure, image, as_json)
    else:
        result = Explanation.load(files[0]).select(k, alphas[0] if alphas else None, selector=selector)
        for message in result.warnings:
            warn(message)
        deliver(
            result,
            figure=figure,
            save=save,
            html=html,
            as_json=as_json,
            kind=kind,
            image=image[0] if image else None,
        )
    if not (figure or save or html or as_json):
        print("To draw this, add --figure FILE.png.")


def _grid(
    files: list[Path],
    k: int | None,
    alphas: list[float],
    selector: str | None,
    figure: Path | None,
    images: list[Path] | None,
    as_json: bool,
) -> None:
    from isv_xai.errors import warn
    from isv_xai.figures.kinds import GRID_ALPHAS, check_grid
    from isv_xai.result.explanation import Explanation

    alphas = alphas or list(GRID_ALPHAS)
    check_grid(len(files), len(alphas))
    rows = []
    for file in files:
        result = Explanation.load(file)
        try:
            rows.append([result.select(k, alpha, selector=selector) for alpha in alphas])
        except IsvError as error:
            raise IsvError(f"{file}: {error}") from error
        for message in result.warnings:
            warn(message)
    if figure is not None:
        from isv_xai.figures.grid import draw_grid
        from isv_xai.figures.saving import save_figure

        save_figure(draw_grid([row[0] for row in rows], alphas, images=images or None), figure)
    cells = [(file, cell) for file, row in zip(files, rows, strict=True) for cell in row]
    if as_json:
        print_json({"explanations": [{"file": str(file), **cell.summary()} for file, cell in cells]})
        return
    print_table(
        ("File", "Class", "Alpha", "Firm", "Regions"),
        [
            (file, cell.label, f"{cell.alpha:g}", f"{len(cell.firm)} of {cell.k}", cell.regions)
            for file, cell in cells
        ],
    )
    print_written(figure)
