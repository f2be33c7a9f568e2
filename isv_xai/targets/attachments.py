"""The arrays that a target may be given as files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from isv_xai.errors import IsvError, first_line


def opened(given: Any) -> Any:
    """The array in a .npy file. Anything else is returned as it is."""
    if not isinstance(given, str | os.PathLike) or Path(given).suffix.lower() != ".npy":
        return given
    try:
        with Path(given).expanduser().open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError, MemoryError) as error:
        raise IsvError(f"Cannot read {given}: {first_line(error)}. Write it with numpy.save.") from error
