"""Did the fix work? An earlier audit's trials, repeated on this model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from isv_xai.audit.confirming import run_missing
from isv_xai.audit.crops import save_crops
from isv_xai.audit.intervals import above_zero, mean_interval
from isv_xai.audit.tasks import TrialsJob
from isv_xai.audit.trials import (
    Plan,
    Scores,
    is_confirmed,
    paste_effects,
    summarise_pastes,
    summarise_removals,
)
from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError
from isv_xai.estimators.result import Progress
from isv_xai.runs.folder import read_json
from isv_xai.runs.run import Run

FORMAT = 1  # of summary.json and the files in trials/
INPUT_SETTINGS = ("model", "preprocess", "fit", "normalized")  # what a prepared image depends on


@dataclass(frozen=True)
class EarlierCue:
    """A cue of an earlier audit, with its trials."""

    id: int
    label: str
    confirmed: bool
    plan: Plan
    scores: Scores


@dataclass(frozen=True)
class EarlierAudit:
    """A finished audit, with those of its cues that had hosts to be pasted on."""

    path: Path
    model: str
    accuracy: float | None
    settings: dict[str, Any]
    cues: list[EarlierCue]

    @classmethod
    def read(cls, folder: PathLike, out: PathLike) -> Self:
        path, own = (Path(os.path.expanduser(each)).resolve() for each in (folder, out))  # noqa: PTH111
        if path == own:
            raise IsvError(f"against={folder} is this audit's own folder. Choose another out folder.")
        summary = read_json(path / "summary.json")
        if summary.get("format") != FORMAT or "cues" not in summary:
            raise IsvError(f"{folder} holds no finished audit of this release. Name an audit's out folder.")
        try:
            cues = [_read_cue(path, cue) for cue in summary["cues"] if cue["paste"]]
            return cls(path, summary["model"], summary["accuracy"], dict(summary["settings"]), cues)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise IsvError(f"The audit in {folder} is damaged or lacks its trials/. Run it again.") from error

    def jobs(self, names: Sequence[str], settings: dict[str, Any]) -> list[TrialsJob]:
        """Its trials for a model with these class names and settings."""
        for cue in self.cues:
            if cue.label not in names:
                raise IsvError(
                    f"The audit in {self.path} has a cue for {cue.label!r}, which is no class of this model. "
                    "Give both models the same class names with labels=."
                )
        same = all(self.settings.get(name) == settings.get(name) for name in INPUT_SETTINGS)
        return [TrialsJob(cue.plan, names.index(cue.label), self.path, same) for cue in self.cues]


def compare(
    run: Run, earlier: EarlierAudit, jobs: Sequence[TrialsJob], progress: Progress | None
) -> dict[str, Any]:
    """Each earlier cue's effect on both models. They saw the same images, so the fall is paired."""
    run_missing(run, jobs, progress)
    cues = []
    for cue, job in zip(earlier.cues, jobs, strict=True):
        scores, tests = job.scores(run.folder), len(jobs)
        after = summarise_pastes(cue.plan, scores, tests)
        falls = paste_effects(cue.scores) - paste_effects(scores)
        fall = mean_interval(falls, *zip(*cue.plan.pairs, strict=True), tests=tests)
        cues.append(
            {
                "id": cue.id,
                "label": cue.label,
                "confirmed": cue.confirmed,
                "crops": save_crops(run.folder.path, f"earlier-{cue.id}", job),
                "before": summarise_pastes(cue.plan, cue.scores, tests),
                "after": after,
                "fall": fall,
                "fell": above_zero(fall),
                "remains": is_confirmed(after, summarise_removals(scores, tests)),
            }
        )
    return {"audit": earlier.path.name, "model": earlier.model, "accuracy": earlier.accuracy, "cues": cues}


def _read_cue(folder: Path, cue: dict[str, Any]) -> EarlierCue:
    saved = read_json(folder / "trials" / Path(cue["trials"]).name)
    plan = Plan.from_json(saved["plan"])
    if len(saved["scores"]["paste"]) != len(plan.pairs):
        raise ValueError("The scores are not those of the plan.")
    return EarlierCue(int(cue["id"]), str(cue["label"]), bool(cue["confirmed"]), plan, saved["scores"])
