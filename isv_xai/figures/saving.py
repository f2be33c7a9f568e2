"""Writing a figure as PNG, SVG or PDF."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from isv_xai.common.files import PathLike, atomic_write, check_writable
from isv_xai.errors import IsvError, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 200
# No dates, so that the same figure gives the same file.
METADATA: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def check_figure_path(path: PathLike) -> str:
    """Refuse a destination before the work that would fill it. Returns the format."""
    check_writable(path)
    extension = Path(path).suffix.lower().removeprefix(".")
    if extension not in METADATA:
        raise IsvError(f"Cannot tell a figure's format from {path}. End the name in .png, .svg or .pdf.")
    return extension


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write the figure atomically, in the format that the extension names."""
    import matplotlib

    extension = check_figure_path(path)
    with (
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "isv-xai"}),  # journals refuse Type 3
        warnings.catch_warnings(record=True) as caught,
        atomic_write(path) as file,
    ):
        warnings.filterwarnings("always", "Glyph .* missing")
        figure.savefig(file, format=extension, dpi=DPI, bbox_inches="tight", metadata=METADATA[extension])
    others = [warning for warning in caught if not str(warning.message).startswith("Glyph")]
    for warning in others:
        warnings.warn(warning.message, stacklevel=2)
    if len(others) < len(caught):  # matplotlib warns for each character, on each pass
        message = f"The font lacks some characters in {path}. Set font.family in your matplotlibrc."
        warn(message)
