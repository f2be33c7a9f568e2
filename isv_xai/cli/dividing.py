"""What the commands that divide seats and objects share."""

from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any

import typer

from isv_xai.cli.output import printable

if TYPE_CHECKING:
    from isv_xai.games import Verdict

Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The files' encoding, such as cp1250, if it is not recognised."),
]


def names_option(text: str) -> Any:
    """A flag that takes names, separated by commas or by repeating the flag."""
    return typer.Option(metavar="A,B", help=text)


def split_names(options: list[str] | None) -> list[str]:
    return [name.strip() for option in options or [] for name in option.split(",") if name.strip()]


def decimal(number: Fraction | float) -> str:
    """A number with at most three decimals, rounded exactly. Only whole numbers look whole."""
    thousandths = round(abs(Fraction(number)) * 1000)
    text = f"{'-' * (number < 0)}{thousandths // 1000}.{thousandths % 1000:03}"
    if number == int(number):
        return text.removesuffix(".000")
    return text if text.endswith("000") else text.rstrip("0")


def shapley_fields(values: Mapping[str, Fraction | float]) -> dict[str, Any]:
    """The JSON keys for Shapley values: as floats, and as fractions if they are exact."""
    exact = all(isinstance(value, Fraction) for value in values.values())
    return {
        "shapley": {name: float(value) for name, value in values.items()},
        "shapley_exact": {name: str(value) for name, value in values.items()} if exact else None,
    }


def verdict_fields(verdicts: Mapping[str, "Verdict"]) -> dict[str, Any]:
    """Each property as true or false, and under "violations" what breaks the false ones."""
    broken = {key: {"coalition": v.coalition, "reason": v.reason} for key, v in verdicts.items() if not v}
    return {key: verdict.holds for key, verdict in verdicts.items()} | {"violations": broken}


def print_verdict(title: str, verdict: "Verdict") -> None:
    print(printable(f"{title}: {'yes' if verdict else f'no, {verdict.reason}'}"))
