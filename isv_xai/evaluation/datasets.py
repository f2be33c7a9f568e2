"""A data set as the study reads it: one image at a time, by position."""

import heapq
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from torch.utils.data import DataLoader, IterableDataset

from isv_xai.errors import IsvError, first_line
from isv_xai.evaluation.fingerprints import digest
from isv_xai.evaluation.items import Label, class_names, unpack
from isv_xai.evaluation.listings import EXTENSIONS, list_folder, list_table, locate


@dataclass(frozen=True)
class Entry:
    name: str
    image: Any
    label: Label  # None: explain the prediction
    class_name: str | None = None  # the data set's own name for an index label
    fingerprint: str = ""


@dataclass(frozen=True, order=True)
class Skipped:
    name: str
    reason: str


class DataSet(Protocol):
    @property
    def names(self) -> Sequence[str]: ...

    @property
    def classes(self) -> Sequence[str]:
        """Its class names, as a model trained on it would number them; empty if it has none."""

    def read(self, positions: Iterable[int], /) -> Iterator[Entry | Skipped]:
        """One result for each position. Positions that increase are quickest."""


def open_data(images: Any, *, encoding: str | None, out: Path, labelled: bool = True) -> DataSet:
    """Unless `labelled`, the labels are not read: they may be boxes, masks or measurements."""
    if not isinstance(images, str | os.PathLike):
        return _Items(images, labelled)
    path = Path(images).expanduser()
    if not path.exists():
        raise IsvError(f"{path} does not exist. Name a folder of images or a CSV file.")
    if path.is_file() and path.suffix.lower() in EXTENSIONS:
        raise IsvError(f"{path} is one image. Name its folder, or use isv-xai explain.")
    return _Files(path.absolute(), encoding, out, labelled)


def draw(names: Sequence[str], count: int, *salt: object) -> list[int]:
    """Seeded random positions. A larger sample holds the smaller one, whatever order the names are in."""
    return heapq.nsmallest(count, range(len(names)), key=lambda position: digest(*salt, names[position]))


class _Files:
    def __init__(self, path: Path, encoding: str | None, out: Path, labelled: bool) -> None:
        self._path = path
        self._is_folder = path.is_dir()
        self._listed = list_folder(path, out, encoding) if self._is_folder else list_table(path, encoding)
        self._labelled = labelled
        self.names = [listed.name for listed in self._listed]
        labels = {listed.label for listed in self._listed if listed.label}
        self.classes = [] if all(map(str.isdecimal, labels)) else sorted(labels)

    def read(self, positions: Iterable[int], /) -> Iterator[Entry | Skipped]:
        for listed in map(self._listed.__getitem__, positions):
            path = self._path / listed.name if self._is_folder else locate(self._path, listed)
            if not os.path.isfile(path):  # noqa: PTH113 (never raises)
                yield Skipped(listed.name, f"There is no file at {path}.")
            else:
                yield _entry(listed.name, path, listed.label if self._labelled else None)


class _Items:
    """A torch Dataset, or any sequence, of images, (image, label) pairs or mappings with those keys."""

    def __init__(self, items: Any, labelled: bool) -> None:
        self._items, self._labelled = items, labelled
        self._streamed = isinstance(items, IterableDataset)
        if isinstance(items, DataLoader) or not (self._streamed or _indexable(items)):
            raise IsvError(
                f"A {type(items).__name__} is not a data set. Pass a folder, a CSV file, a list, "
                "or a torch Dataset such as loader.dataset."
            )
        count = sum(1 for _ in items) if self._streamed else len(items)
        if not count:
            raise IsvError("The data set is empty. Pass one with at least one image.")
        self.names = [f"item {position}" for position in range(count)]
        self.classes: Sequence[str] = ()
        first, again = (next(self.read([0])) for _ in range(2))
        if isinstance(first, Entry) and isinstance(again, Entry) and first.fingerprint != again.fingerprint:
            raise IsvError(
                "The data set gives another first image each time it is read, so a study could not resume. "
                "Remove its random transforms and shuffling."
            )

    def read(self, positions: Iterable[int], /) -> Iterator[Entry | Skipped]:
        stream: Iterator[tuple[int, Any]] = iter(())
        last = len(self.names)
        for position in positions:
            if self._streamed and position <= last:
                stream = enumerate(self._items)
            last = position
            try:
                item = (
                    next(x for i, x in stream if i == position) if self._streamed else self._items[position]
                )
            except Exception as error:  # the data set's own code, which fails in its own ways
                yield Skipped(self.names[position], f"The data set could not load it: {first_line(error)}.")
                continue
            image, label, key = unpack(item, self._labelled)
            self.classes = self.classes or class_names(self._items, key)
            named = self.classes[label] if isinstance(label, int) and label < len(self.classes) else None
            yield _entry(self.names[position], image, label, named)


def _entry(name: str, image: Any, label: Label, class_name: str | None = None) -> Entry | Skipped:
    if isinstance(image, str | os.PathLike):
        image = Path(image).absolute()
    try:
        return Entry(name, image, label, class_name, digest(image))
    except (OSError, ValueError) as error:
        return Skipped(name, f"It cannot be read: {first_line(error)}.")


def _indexable(items: Any) -> bool:
    return (
        hasattr(items, "__getitem__") and hasattr(items, "__len__") and not isinstance(items, Mapping | bytes)
    )
