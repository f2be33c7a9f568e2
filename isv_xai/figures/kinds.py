"""The kinds of figure, apart from matplotlib so that a wrong name is refused at once."""

from isv_xai.errors import IsvError

KINDS = ("picks", "heatmap", "panels", "grid")


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise IsvError(f"There is no figure of kind {kind!r}. Choose one of {', '.join(KINDS)}.")
