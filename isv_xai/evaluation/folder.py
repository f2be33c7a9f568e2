"""A study's folder: the settings it was begun with, and the saved work on each image."""

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from isv_xai.common.files import atomic_write
from isv_xai.errors import IsvError
from isv_xai.evaluation.datasets import Entry
from isv_xai.evaluation.fingerprints import digest
from isv_xai.evaluation.selections import Question

FORMAT = 1
OUTPUTS = ("results.csv", "summary.json", "timings.json", "report.html")
ABANDONED = 600  # seconds after which an unfinished draft has surely lost its writer


def key_of(entry: Entry) -> str:
    """The stem of an image's files. It changes with the picture and the label, so none is reused wrongly."""
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", PurePosixPath(entry.name).stem)[:60].strip("-") or "image"
    return f"{readable}-{digest(entry.name, entry.label, entry.class_name, entry.fingerprint)}"


def write_json(path: Path, document: Any, indent: int | None = 2) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(document, indent=indent, allow_nan=False).encode() + b"\n")


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @property
    def settings_file(self) -> Path:
        return self.path / "settings.json"

    def explanation(self, key: str) -> Path:
        return self.path / "explanations" / f"{key}.npz"

    def ledger(self, key: str) -> Path:
        return self.path / "cache" / f"{key}.npz"

    def inpainting_ledger(self, key: str) -> Path:
        return self.path / "cache" / f"{key}.inpainted.npz"

    def record(self, key: str) -> dict[str, Any]:
        """What is known of an image; empty if nothing is, or if the file is damaged."""
        with suppress(OSError, ValueError):
            if isinstance(record := json.loads(self.ledger(key).with_suffix(".json").read_bytes()), dict):
                return record
        return {}

    def save_record(self, key: str, record: dict[str, Any]) -> None:
        write_json(self.ledger(key).with_suffix(".json"), record, indent=None)

    def answers(self, key: str, question: Question) -> bool:
        return self.record(key).get("question") == repr(question) and self.explanation(key).is_file()

    def earlier_settings(self) -> dict[str, Any] | None:
        """The settings of the saved estimates; None while there are none to mix with."""
        if not any((self.path / "explanations").glob("*.npz")):
            return None
        with suppress(OSError, ValueError, KeyError, TypeError):
            if (settings := json.loads(self.settings_file.read_bytes()))["format"] == FORMAT:
                return dict(settings)
        raise IsvError(
            f"{self.settings_file} is missing, damaged or from another release, so the saved estimates "
            "cannot be trusted. Restore it, or choose another out folder."
        )

    def begin(self, settings: dict[str, Any]) -> None:
        """Make the folder ready, unless it holds estimates made in another way."""
        settings = {"format": FORMAT, **settings}
        earlier = self.earlier_settings()
        if changed := [name for name in settings if earlier and earlier.get(name) != settings[name]]:
            assert earlier is not None
            changes = (
                f"another {name}"
                if isinstance(settings[name], dict) or isinstance(earlier.get(name), dict)
                else f"{name}={earlier.get(name)!r}, not {settings[name]!r}"
                for name in changed
            )
            raise IsvError(
                f"{self.path} holds a study made with {' and '.join(changes)}. "
                "Use the same settings, or choose another out folder."
            )
        if earlier is None:
            self._create()
            write_json(self.settings_file, settings)
        for draft in self.path.rglob(".*.part"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > ABANDONED:
                    draft.unlink()
        for name in ("cache", "charts"):
            (self.path / name).mkdir(exist_ok=True)

    def _create(self) -> None:
        begun = (self.path / "explanations").is_dir()
        taken = [name for name in (self.settings_file.name, *OUTPUTS) if (self.path / name).exists()]
        if taken and not begun:
            raise IsvError(
                f"{self.path} holds a {taken[0]} that a study would overwrite. Choose another folder."
            )
        try:
            (self.path / "explanations").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise IsvError(
                f"Cannot create {self.path}: {error.strerror}. Choose another out folder."
            ) from error
