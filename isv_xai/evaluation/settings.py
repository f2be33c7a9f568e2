"""Checking a study's arguments, and turning them into what the workers need and the folder records."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

from isv_xai.common.arguments import check_count
from isv_xai.errors import IsvError, did_you_mean
from isv_xai.evaluation.config import KEYS
from isv_xai.evaluation.datasets import DataSet, Entry, draw
from isv_xai.evaluation.fingerprints import describe, digest
from isv_xai.evaluation.folder import StudyFolder
from isv_xai.evaluation.selections import Question
from isv_xai.explaining.explainer import Explainer
from isv_xai.explaining.options import Sampling, budget_for
from isv_xai.games.selector import check_selection
from isv_xai.images.baselines import SAMPLE, read_baseline
from isv_xai.images.reading import read_image
from isv_xai.targets import Score
from isv_xai.targets.outputs import SCORE
from isv_xai.targets.parsing import KINDS, read_targets

MOST_ALPHAS = 20
MOST_DRAWS = 10_000
WHERE_IT_RUNS = ("device", "threads")  # free to change between runs
DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(Explainer).parameters.items()
    if name not in ("progress", "on_update")
}


def read_question(k: int, alpha: Any, draws: int, selector: str) -> Question:
    given = list(alpha) if isinstance(alpha, Iterable) and not isinstance(alpha, str) else [alpha]
    for each in given:
        check_selection(k, each, selector=selector)
    alphas = tuple(sorted({float(each) for each in given} - {0.0}))
    if not 1 <= len(alphas) <= MOST_ALPHAS:
        raise IsvError(
            f"alpha has {len(alphas)} values above 0. Pass 1 to {MOST_ALPHAS}; top-k is always included."
        )
    check_count("draws", draws, least=2)
    if draws > MOST_DRAWS:
        raise IsvError(f"draws={draws} is past the limit of {MOST_DRAWS:,}. Pass fewer.")
    return Question(int(k), alphas, int(draws), selector)


def explainer_arguments(model: Any, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    """Every argument of Explainer, with its default where none is given, and with absolute paths."""
    for name in options.keys() - DEFAULTS.keys():
        hint = did_you_mean(name, KEYS) or " docs/evaluating.md lists the settings."
        raise IsvError(f"The setting {name!r} is unknown.{hint}")
    arguments: dict[str, Any] = DEFAULTS | options | {"model": model, "seed": seed}
    arguments["budget"] = budget_for(arguments["budget"], arguments["time_limit"])
    Sampling(**{field.name: arguments[field.name] for field in fields(Sampling)})
    arguments["seed"] = int(seed)
    if isinstance(arguments["baseline"], Iterator):
        arguments["baseline"] = list(arguments["baseline"])
    for name in ("model", "weights", "labels", "baseline"):
        if isinstance(text := arguments[name], str | os.PathLike):
            path = Path(os.path.expanduser(text))  # noqa: PTH111 (never raises)
            is_name = text == "blur" or (
                name == "model" and not any(map(os.path.isfile, (path, path / "config.json")))
            )
            arguments[name] = path.absolute() if os.path.exists(path) and not is_name else os.fspath(text)  # noqa: PTH110
    return arguments


def settle(
    folder: StudyFolder, data: DataSet, arguments: dict[str, Any], normalized: bool, target: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Fix the baseline and open the folder. Returns Explainer's arguments and the summary's settings."""
    source, members = arguments["baseline"], []
    if source is None:
        members = _baseline_members(folder, data, arguments["seed"], normalized)
        source = [member.image for member in members]
    baseline = read_baseline(source, arguments["seed"])
    fixed = {name: value for name, value in arguments.items() if name not in (*WHERE_IT_RUNS, "baseline")}
    settings = {name: describe(value) for name, value in fixed.items()} | {"normalized": bool(normalized)}
    settings["target"] = _described(target)
    identity = {
        "content": digest(baseline.blur, baseline.colour, sorted(map(digest, baseline.images))),
        "members": {member.name: member.fingerprint for member in members},
    }
    folder.begin(settings | {"baseline": identity})
    return arguments | {"baseline": source}, settings | {"baseline": baseline.description}


def read_target(target: Any, output: str) -> Any:
    """The one target for every image; None if each has its label. A regression's labels are no classes."""
    if read_targets(target)[1]:
        raise IsvError("A study takes one target, for every image. Run one study for each.")
    return Score() if target is None and output == SCORE else target


def _described(target: Any) -> Any:
    """In its own words, unless it holds arrays or is a function."""
    plain = (str, int, tuple, os.PathLike, type(None))
    spelled = type(target) in KINDS.values() and all(
        isinstance(each, plain) for each in vars(target).values()
    )
    return repr(target) if spelled else describe(target)


def _baseline_members(folder: StudyFolder, data: DataSet, seed: int, normalized: bool) -> list[Entry]:
    """Random readable images of the whole set. A begun study keeps its own, so that images can be added."""
    earlier = folder.earlier_settings()
    if earlier and (kept := earlier["baseline"]["members"]):
        positions = [position for position, name in enumerate(data.names) if name in kept]
        found = {
            e.name: e for e in data.read(positions) if isinstance(e, Entry) and e.fingerprint == kept[e.name]
        }
        for name in sorted(kept.keys() - found.keys()):
            raise IsvError(
                f"The study in {folder.path} has {name!r} in its baseline, and that image is missing or has "
                "changed. Restore it, or choose another out folder."
            )
        return [found[name] for name in kept]
    order = iter(draw(data.names, len(data.names), "baseline", seed))
    members: dict[str, Entry] = {}
    reasons: list[str] = []
    while batch := sorted(islice(order, SAMPLE - len(members))):
        members |= {entry.name: entry for entry in _readable(data, batch, normalized, reasons)}
    if not members:
        raise IsvError(f"None of the {len(data.names):,} images can be read. {reasons[0]}")
    return [members[name] for name in sorted(members)]


def _readable(data: DataSet, positions: list[int], normalized: bool, reasons: list[str]) -> Iterator[Entry]:
    for entry in data.read(positions):
        if not isinstance(entry, Entry):
            reasons.append(entry.reason)
            continue
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # given when the image is explained
                read_image(entry.image, normalized=normalized, checked=False)
        except IsvError as error:
            reasons.append(str(error))
        else:
            yield entry
