"""What `explain` and `plot` share: the files they write and what they print."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isv_xai.cli.output import print_json, print_table, printable
from isv_xai.common.files import check_writable
from isv_xai.errors import IsvError

if TYPE_CHECKING:
    from isv_xai.result.explanation import Explanation

FigureOption = Annotated[
    Path | None, typer.Option("--figure", metavar="FILE", help="Draw a figure: .png, .svg or .pdf.")
]
KindOption = Annotated[
    str,
    typer.Option(
        "--kind",
        metavar="KIND",
        help="The figure: picks, heatmap, panels (picks, heat map and top-k) or grid (images by alpha).",
    ),
]
SaveOption = Annotated[
    Path | None, typer.Option("--save", metavar="FILE", help="Save the explanation (.npz) for isv-xai plot.")
]
HtmlOption = Annotated[
    Path | None, typer.Option("--html", metavar="FILE", help="Write an interactive page that works offline.")
]
PIECES = 5  # listed even without a pick


def check_outputs(
    figure: Path | None,
    save: Path | None,
    html: Path | None,
    *,
    kind: str = "picks",
    inputs: Iterable[Path] = (),
) -> None:
    """Refuse, before the work, what could not be written or would overwrite one of the `inputs`."""
    from isv_xai.figures.kinds import check_kind
    from isv_xai.figures.saving import check_figure_path

    check_kind(kind)
    if figure is not None:
        check_figure_path(figure)
    taken = {path.resolve(): "an input" for path in inputs}
    for flag, path in (("--figure", figure), ("--save", save), ("--html", html)):
        if path is not None:
            check_writable(path)
            if path.resolve() in taken:
                raise IsvError(f"{flag} {path} would overwrite {taken[path.resolve()]}. Choose another name.")
            taken[path.resolve()] = f"the file of {flag}"


def deliver(
    result: "Explanation",
    *,
    figure: Path | None,
    save: Path | None,
    html: Path | None,
    as_json: bool,
    kind: str = "picks",
    image: Any = None,
) -> None:
    """Write the files, then print the result."""
    write_files(result, figure=figure, save=save, html=html, kind=kind, image=image)
    if as_json:
        print_json(result.summary())
    else:
        print_result(result)
        print_written(figure, save, html)


def write_files(
    result: "Explanation", *, figure: Path | None, save: Path | None, html: Path | None, kind: str, image: Any
) -> None:
    """The figure is drawn on `image`, the original, if that is given."""
    if save is not None:  # first, since it holds what was paid for
        result.save(save)
    if figure is not None:
        from isv_xai.figures.panels import draw
        from isv_xai.figures.saving import save_figure

        save_figure(draw(result, kind, image=image), figure)
    if html is not None:
        result.to_html(html)


def print_result(result: "Explanation") -> None:
    """The target, the picks, the pieces of evidence and the claim."""
    from isv_xai.figures.text import decimal_places, kind_of_target
    from isv_xai.figures.tints import piece_name
    from isv_xai.result.stability import FIRM

    box = "" if result.target_box is None else f" at {tuple(map(round, result.target_box))}"
    print(
        f"{printable(result.label)} ({kind_of_target(result)}{box}): "
        f"{printable(result.quantity)} {result.worded(result.score)}, "
        f"baseline {result.worded(result.baseline_score)}"
    )
    print(
        f"{result.k} of {len(result.values):,} regions, alpha {result.alpha:g}; "
        f"{result.evaluations:,} evaluations ({printable(result.estimator)}, {printable(result.backend)})\n"
    )
    firm, places = set(result.firm), decimal_places(result.values)
    pieces = {region: piece_name(i) for i, group in enumerate(result.groups) for region in group.picks}
    rows = [
        (
            order,
            region,
            f"{result.values[region]:+.{places}f}",
            f"{result.values_error[region]:.{places}f}",
            f"{int(100 * result.stability[region] + 1e-9)}%",  # down, so that 80% is always firm
            "yes" if region in firm else "no",
            pieces.get(region, "none"),
            box,
        )
        for order, (region, box) in enumerate(zip(result.regions, result.boxes(), strict=True), start=1)
    ]
    print_table(("Pick", "Region", "Value", "Error", "Stability", "Firm", "Piece", "Box"), rows)
    print(f"\nFirm picks: {len(firm)} of {result.k} (at least {FIRM:.0%} likely to be picked again).")
    if result.note:
        print(result.note)
    if result.meaningful and result.groups:
        print("\nPieces of evidence, each a group of regions that work together:")
        shown = [(i, group) for i, group in enumerate(result.groups) if group.picks or i < PIECES]
        print_table(
            ("Piece", "Share", "Value", "Error", "Regions", "Picks"),
            [
                (
                    piece_name(i),
                    f"{g.share:.0%}",
                    f"{g.value:+.{places}f}",
                    f"{g.error:.{places}f}",
                    len(g.regions),
                    len(g.picks),
                )
                for i, g in shown
            ],
        )
        if (rest := len(result.groups) - len(shown)) > 0:
            print(f"Smaller pieces, with no pick: {rest}.")
    if result.meaningful and result.against:
        total = result.values[result.against].sum()
        print(f"Regions that clearly count against it: {len(result.against)}, together {total:+.{places}f}.")
    if result.claim:
        print(f"\n{printable(str(result.claim))}")


def print_written(*paths: Path | None) -> None:
    if written := [printable(path) for path in paths if path is not None]:
        print(f"Wrote {', '.join(written)}")
