"""Numbers as every message, figure and page words them."""


def percent(probability: float) -> str:
    """Three digits, without rounding a small probability to nothing."""
    return f"{100 * probability:.3g}%" if probability >= 1e-5 else "under 0.001%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
