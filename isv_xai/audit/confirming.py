"""From the explained images to tested cues: finding them, choosing their hosts, and running their trials."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from isv_xai.audit.cues import SAMPLE, Cue, Whitener, find_cues
from isv_xai.audit.predictions import Prediction, example_of
from isv_xai.audit.tasks import ExamineTask, SaveViewTask, TrialsJob, run_job
from isv_xai.audit.trials import MAX_HOSTS, Plan, is_confirmed, summarise_pastes, summarise_removals
from isv_xai.estimators.result import Progress
from isv_xai.runs.folder import ResultsFolder
from isv_xai.runs.run import Run

IMAGES_PER_CUE = 5  # so that the trials cost at most about 40 evaluations an image
MIN_TESTED, MAX_TESTED = 5, 100


@dataclass(frozen=True)
class TestedCue:
    """A cue, its trials, and the summaries of their two kinds."""

    cue: Cue
    job: TrialsJob
    paste: dict[str, Any] | None
    removal: dict[str, Any]

    @property
    def confirmed(self) -> bool:
        return is_confirmed(self.paste, self.removal)

    @property
    def importance(self) -> float:
        """Its images times its effect on each."""
        return float(len(self.cue.members) * (self.paste or self.removal)["effect"]["mean"])


def discover(folder: ResultsFolder, task: ExamineTask, explained: Sequence[Prediction]) -> list[Cue]:
    """The cues with most evidence, among images that are in random order. No trial has a say in this."""
    if not explained:
        return []
    whiten = Whitener.fit(task.load_grid(folder, each.key) for each in explained[:SAMPLE])
    by_class = defaultdict(list)
    for each in explained:
        by_class[each.predicted].append(each.key)
    cues = []
    for label, keys in sorted(by_class.items()):
        cues += find_cues(label, keys, lambda key: whiten(task.load_grid(folder, key)))
    tested = int(np.clip(len(explained) // IMAGES_PER_CUE, MIN_TESTED, MAX_TESTED))
    return sorted(cues, key=lambda cue: -cue.evidence)[:tested]


def confirm(
    run: Run, cues: Sequence[Cue], predictions: Sequence[Prediction], seed: int, progress: Progress | None
) -> list[TestedCue]:
    """Test and rank the cues. Their hosts come from `predictions`, which are in random order."""
    plans = [Plan.for_cue(cue, _hosts(cue, predictions), seed) for cue in cues]
    used = {key for plan in plans for key in (*plan.donors, *plan.hosts)}
    run.process(SaveViewTask(), [each.position for each in predictions if each.key in used])
    jobs = [TrialsJob(plan, cue.label, run.folder.path) for cue, plan in zip(cues, plans, strict=True)]
    run_missing(run, jobs, progress)
    tested = []
    for cue, job in zip(cues, jobs, strict=True):
        scores = job.scores(run.folder)
        paste, removal = summarise_pastes(job.plan, scores, len(cues)), summarise_removals(scores, len(cues))
        tested.append(TestedCue(cue, job, paste, removal))
    return sorted(tested, key=lambda each: (not each.confirmed, -each.importance))


def run_missing(run: Run, jobs: Sequence[TrialsJob], progress: Progress | None) -> None:
    """Run the jobs that have no saved scores."""
    run.map(
        partial(run_job, example=example_of(run)),
        [job for job in jobs if not job.scores(run.folder)],
        progress,
    )


def _hosts(cue: Cue, predictions: Sequence[Prediction]) -> list[str]:
    """Images that neither are nor are called the cue's class. It was found among those that are called so."""
    others = (each.key for each in predictions if cue.label not in (each.predicted, each.label))
    return list(islice(others, MAX_HOSTS))
