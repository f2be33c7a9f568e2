"""The kinds of figure, apart from matplotlib so that a wrong request is refused at once."""

from isv_xai.errors import IsvError

# The number of axes that each kind draws on; None for those that lay out their own.
KINDS = {"picks": 1, "pieces": 1, "claim": 2, "heatmap": 1, "panels": 3, "grid": None, "sheet": None}
KINDS_HELP = (
    "picks (outlines and dots, for a slide), pieces (tinted, with numbered picks), claim (beside the image "
    "with the claim's regions hidden), heatmap, panels (picks, heat map and top-k), grid (images by alpha) "
    "or sheet (a contact sheet)"
)
GRID_ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
MAX_ROWS, MAX_COLUMNS = 20, 11
MAX_SHEET = 48  # explanations on one contact sheet


def check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise IsvError(f"There is no figure of kind {kind!r}. Choose one of {', '.join(KINDS)}.")


def check_grid(rows: int, columns: int) -> None:
    if not (1 <= rows <= MAX_ROWS and 1 <= columns <= MAX_COLUMNS):
        raise IsvError(
            f"A grid cannot hold {rows} explanations by {columns} values of alpha. "
            f"Give 1 to {MAX_ROWS} explanations and 1 to {MAX_COLUMNS} values."
        )
