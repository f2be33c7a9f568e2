"""`isv-xai apportion`: seats from approval ballots."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isv_xai.cli.dividing import (
    Encoding,
    decimal,
    names_option,
    print_verdict,
    shapley_fields,
    split_names,
    verdict_fields,
)
from isv_xai.cli.output import JsonFlag, print_json, print_table

if TYPE_CHECKING:
    from isv_xai.elections import Ballots

EXAMPLE = "isv-xai apportion configs/ballots.csv --seats 12 --compare --figure seats.png"
TITLES = {"isv": "ISV", "pav": "PAV", "largest_remainders": "Largest remainders", "actual": "Actual"}

Outcomes = dict[str, dict[str, int]]


def command(
    files: Annotated[list[Path], typer.Argument(help="Ballots as .cat, .pb, CSV or .xlsx, pooled by name.")],
    seats: Annotated[int, typer.Option(help="The number of seats to divide.")],
    compare: Annotated[
        bool, typer.Option("--compare", help="Add optimal PAV and largest remainders.")
    ] = False,
    actual: Annotated[
        Path | None, typer.Option(help="Table of the real result: party, and seats, votes or share.")
    ] = None,
    figure: Annotated[Path | None, typer.Option(help="Draw stacked bars to this PNG, SVG or PDF.")] = None,
    categories: Annotated[
        int | None, typer.Option(help="How many first categories (.cat) or places (.pb) count as approval.")
    ] = None,
    ignore: Annotated[list[str] | None, names_option("Columns or answers that are no parties.")] = None,
    encoding: Encoding = None,
    as_json: JsonFlag = False,
) -> None:
    """Divide seats among parties from approval ballots."""
    from isv_xai.elections import apportion, largest_remainders, pav, read_ballots
    from isv_xai.elections.actual_files import read_actual
    from isv_xai.elections.ballots import check_seats
    from isv_xai.figures.saving import check_figure_path, save_figure

    check_seats(seats)
    if figure:
        check_figure_path(figure)
    ballots = read_ballots(files, categories=categories, ignore=split_names(ignore), encoding=encoding)
    real = read_actual(actual, ballots, seats, encoding) if actual else {}
    outcomes = {"isv": apportion(ballots, seats)}
    if compare:
        outcomes |= {"pav": pav(ballots, seats), "largest_remainders": largest_remainders(ballots, seats)}
    if real:
        outcomes["actual"] = dict.fromkeys(ballots.candidates, 0) | real
    if figure:
        from isv_xai.figures.seats import plot_seats

        order = dict.fromkeys([*real, *ballots.candidates])
        bars = {TITLES[key]: {name: won[name] for name in order} for key, won in outcomes.items()}
        save_figure(plot_seats(bars), figure)
    if as_json:
        _print_json(ballots, seats, outcomes)
    else:
        _print_text(ballots, seats, outcomes)


def _print_json(ballots: "Ballots", seats: int, outcomes: Outcomes) -> None:
    from isv_xai.elections import approval_game, ejr_plus, pav_score
    from isv_xai.games import shapley_values

    judged: dict[str, dict[str, Any]] = {
        key: {"seats": won, "pav_score": pav_score(ballots, won)}
        | verdict_fields({"ejr_plus": ejr_plus(ballots, won)})
        for key, won in outcomes.items()
    }
    values = shapley_fields(shapley_values(approval_game(ballots, seats)))
    counts = {"voters": ballots.voters, "empty_ballots": ballots.empty}
    print_json(judged.pop("isv") | values | counts | {"compare": judged})


def _print_text(ballots: "Ballots", seats: int, outcomes: Outcomes) -> None:
    from isv_xai.elections import approval_game, ejr_plus, pav_score
    from isv_xai.games import shapley_values

    print(f"Seats: {seats:,}. Voters: {ballots.voters:,}. Empty ballots dropped: {ballots.empty:,}.\n")
    values = shapley_values(approval_game(ballots, seats))
    approvals = (ballots.counts @ ballots.approvals).tolist()
    rows = [
        (name, count, decimal(values[name]), *(won[name] for won in outcomes.values()))
        for name, count in zip(ballots.candidates, approvals, strict=True)
    ]
    print_table(["Party", "Approvals", "Shapley", *(TITLES[key] for key in outcomes)], rows)
    print()
    for key, won in outcomes.items():
        score = f"PAV score {pav_score(ballots, won):.3f}. " if "pav" in outcomes else ""
        print_verdict(f"{TITLES[key]}: {score}EJR+ holds", ejr_plus(ballots, won))
