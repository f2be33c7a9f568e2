"""The largest picture that is read."""

from isv_xai.errors import IsvError

MAX_PIXELS = 120_000_000


def check_pixel_count(width: int, height: int, name: str) -> None:
    if not 0 < width * height <= MAX_PIXELS:
        raise IsvError(
            f"{name} is {width:,}×{height:,} pixels. Pass one of 1 to {MAX_PIXELS:,} pixels in all."
        )
