"""One call for several pictures."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from isv_xai.common.arrays import is_array
from isv_xai.errors import Interrupted, IsvError
from isv_xai.images.reading import read_image


def several_pictures(image: Any) -> Sequence[Any] | None:
    """The pictures of a list or a batch. None for one picture, which a batch of one has always meant."""
    if isinstance(image, list | tuple):
        return image
    return list(image) if is_array(image) and image.ndim == 4 and len(image) > 1 else None


def check_pictures(pictures: Sequence[Any], normalized: bool) -> None:
    """Before any is paid for. They are not kept, as a long list would not fit in memory."""
    for position, picture in enumerate(pictures):
        if not hasattr(picture, "read"):  # an open file can be read only once
            with _at(position), warnings.catch_warnings(action="ignore"):
                read_image(picture, normalized=normalized, checked=False)


def explain_each(pictures: Sequence[Any], explain: Callable[[Any], Any]) -> list[Any]:
    """After Ctrl-C, the exception carries the results so far."""
    results: list[Any] = []
    try:
        for position, picture in enumerate(pictures):
            with _at(position):
                results.append(explain(picture))
    except Interrupted as stop:
        raise Interrupted([*results, stop.partial]) from None
    except KeyboardInterrupt:
        if not results:
            raise
        raise Interrupted(results) from None
    return results


@contextmanager
def _at(position: int) -> Iterator[None]:
    try:
        yield
    except IsvError as error:
        raise IsvError(f"Picture {position} of the list: {error}") from error
