"""Wires the steps together: picture, regions, game, estimate, picks."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast, overload

from isv_xai.common.arguments import check_count
from isv_xai.errors import warn
from isv_xai.estimators.dispatch import MAX_PLAYERS, choose_estimator
from isv_xai.estimators.result import Estimate, Progress
from isv_xai.explaining.budget import LEAST_REFINEMENT, Budget
from isv_xai.explaining.findings import claim_about, findings, first_findings
from isv_xai.explaining.following import Call, OnUpdate
from isv_xai.explaining.options import Sampling, budget_for, check_model_options
from isv_xai.explaining.pictures import check_pictures, explain_each, several_pictures
from isv_xai.explaining.resuming import Scores, kept_by
from isv_xai.explaining.staging import Stage
from isv_xai.games.selector import DIVISOR, check_selection
from isv_xai.images.baselines import read_baseline
from isv_xai.images.reading import read_image
from isv_xai.images.regions import count_regions, read_segments
from isv_xai.models.classes import read_labels
from isv_xai.result.explanation import Explanation
from isv_xai.targets.parsing import read_targets
from isv_xai.targets.protocol import Name, Target

DEFAULT_MODEL = "efficientnet_b0"
DEFAULT_SEGMENTS = 250
Several = list[Any] | tuple[Any, ...]
OneTarget = Name | Target | Callable[[Any], Any]
Method = TypeVar("Method", bound=Callable[..., Any])


def _in_turn(method: Method) -> Method:
    """One call at a time on each explainer, whose model already uses every core."""

    @wraps(method)
    def waiting(self: "Explainer", *arguments: Any, **options: Any) -> Any:
        with self._model.lock:
            return method(self, *arguments, **options)

    return cast(Method, waiting)


def _for_each_picture(method: Method) -> Method:
    """In turn, and once for each picture of a list or a batch."""

    @wraps(method)
    def each(self: "Explainer", image: Any, *arguments: Any, **options: Any) -> Any:
        with self._model.lock:
            if (pictures := several_pictures(image)) is None:
                return method(self, image, *arguments, **options)
            check_pictures(pictures, options.get("normalized", False))
            return explain_each(pictures, lambda picture: method(self, picture, *arguments, **options))

    return cast(Method, each)


class Explainer:
    """Loads and compiles a model once, for any number of images. Threads may share one, and take turns.

    Args:
        model: a timm name, "torchvision:NAME", a Hugging Face "OWNER/NAME", an .onnx or OpenVINO .xml
            file, an nn.Module, or a function of a float32 (B, C, H, W) numpy batch.
        weights: a safetensors or torch checkpoint, or torchvision's weights entry for a model object.
        preprocess: the transform from a PIL image to the model's input, or a dict of input_size, mean,
            std, interpolation, crop_pct and crop_mode. Default: the model's own.
        labels: the class names, as a list, a mapping or a file. Default: the model's own.
        output: "logits", "multilabel" (independent logits), "probabilities", "percentages", "bytes",
            "log_probabilities", or "score" for a number that is explained as it is.
        head: which of several outputs holds the scores: a position in a tuple, or a key.
        fit: "crop" for the model's own resize and crop, or "resize" to keep the whole picture.
        segments: a SLIC count, a label map, or a function from a uint8 (H, W, 3) image to a label map.
        baseline: what hidden regions show: a folder or images (the mean of 50), one image, a colour, or
            "blur". Default: the model's mean colour.
        estimator: "exact", "permutation" or "surrogate". "auto" is exact if the budget allows.
        budget: the most evaluations for one explanation, set-up included; checking the model adds one.
            Default: 4,000, or 100,000 with a time limit.
        tolerance: stop early once the values' estimated relative error is this low.
        until: "firm" stops early once the rest of the budget would probably leave the picks as they are.
        time_limit: the seconds for one explanation, once the model is loaded.
        orders: the most orders that "permutation" samples.
        backend: "openvino" or "torch". "auto" is OpenVINO on a CPU.
        progress: called with the evaluations done and planned.
        on_update: called with the explanation so far after each round, and last with the result.
            Default: a notebook shows the figure so far; False turns that off.
    """

    def __init__(
        self,
        model: Any = DEFAULT_MODEL,
        *,
        weights: Any = None,
        preprocess: Callable[..., Any] | Mapping[str, Any] | None = None,
        labels: Any = None,
        output: str = "auto",
        head: int | str | None = None,
        fit: str = "crop",
        segments: Any = DEFAULT_SEGMENTS,
        baseline: Any = None,
        estimator: str = "auto",
        budget: int | None = None,
        tolerance: float | None = None,
        until: str | None = None,
        time_limit: float | None = None,
        orders: int | None = None,
        seed: int = 0,
        device: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        progress: Progress | None = None,
        on_update: OnUpdate = None,
    ) -> None:
        budget = budget_for(budget, time_limit)
        self._sampling = Sampling(estimator, budget, tolerance, orders, seed, until, time_limit)
        check_model_options(
            weights=weights,
            preprocess=preprocess,
            output=output,
            head=head,
            fit=fit,
            backend=backend,
            threads=threads,
            progress=progress,
            on_update=on_update,
        )
        segmenter, backdrop = read_segments(segments, MAX_PLAYERS), read_baseline(baseline, seed)
        classes = None if labels is None else read_labels(labels)
        self._call = partial(Call, progress=progress or None, on_update=on_update)
        # A file's name without its folder, as explanations get passed around.
        self._origin = {
            "by_name": isinstance(model, str | Path),
            "weights": weights and Path(str(weights)).name,
            "head": head,
        }

        # torch takes seconds to import, so mistakes in the options above are reported first.
        from isv_xai.explaining.loaded import Loaded
        from isv_xai.models.classifiers import load_classifier

        load = partial(load_classifier, model, weights, preprocess, classes, output, threads)
        self._model = Loaded(load, head, backend=backend, device=device, threads=threads)
        self._stage = Stage(self._model.classifier.preprocessing, fit, segmenter, backdrop)
        backdrop.load(self._stage.preprocessing, fit)

    @property
    def labels(self) -> list[str]:
        """The class names in order; empty if the model has none."""
        return list(self._model.classifier.classes.names)

    @overload
    def explain(self, image: Several, k: int = 10, **options: Any) -> list[Any]: ...
    @overload
    def explain(self, image: Any, k: int = 10, *, target: Several, **options: Any) -> list[Explanation]: ...
    @overload
    def explain(
        self, image: Any, k: int = 10, *, target: OneTarget = None, **options: Any
    ) -> Explanation: ...
    @_for_each_picture  # type: ignore[misc]
    def explain(
        self,
        image: Any,
        k: int = 10,
        *,
        target: OneTarget | Several = None,
        alpha: float = 0.5,
        selector: str = DIVISOR,
        normalized: bool = False,
        segments: Any = None,
        baseline: Any = None,
    ) -> Explanation | list[Explanation]:
        """Pick the k regions behind the target's number. The arguments are those of `isv_xai.explain`.

        `segments` and `baseline` replace the explainer's for this image.
        """
        check_selection(k, alpha, selector=selector)
        targets, several = read_targets(target)
        call = self._call(self._sampling, several=several)
        stage = self._stage
        if segments is not None:
            stage = replace(stage, segmenter=read_segments(segments, MAX_PLAYERS))
        if baseline is not None:
            stage = replace(stage, baseline=read_baseline(baseline, self._sampling.seed))

        staged = stage.set(image, normalized)
        check_selection(k, alpha, staged.n)
        choose_estimator(self._sampling.estimator, staged.n, self._sampling.budget)
        if staged.guess:
            warn(f"{staged.guess}. State it with preprocess=.")
        game, aims = self._model.play(staged, targets)
        settings = {
            "model": self._model.classifier.name,
            **self._origin,
            **stage.settings,
            **asdict(self._sampling),
        }

        def results(estimates: list[Estimate]) -> list[Explanation]:
            found = (first_findings(staged, game, aims, *each, settings) for each in enumerate(estimates))
            return [Explanation(**fields, k=k, alpha=alpha, selector=selector) for fields in found]

        made: Explanation | list[Explanation] = call.run(Budget(game, aims, self._sampling), results)
        return made

    @_in_turn
    def refine(
        self,
        result: Explanation,
        budget: int | None = None,
        *,
        tolerance: float | None = None,
        target: Callable[[Any], Any] | None = None,
    ) -> Explanation:
        """Add at most `budget` evaluations to an earlier result, which may come from a file.

        The picture, regions, baseline, target and estimator stay the result's. `budget` and `tolerance`
        default to the explainer's, whose `until` and `time_limit` hold too.
        No file holds a function, so one that was the target is passed again.
        """
        kept = kept_by(result)
        budget = self._sampling.budget if budget is None else budget
        check_count("budget", budget, least=LEAST_REFINEMENT)
        sampling = Sampling(
            result.estimator,
            budget,
            self._sampling.tolerance if tolerance is None else tolerance,
            self._sampling.orders if result.estimator == "permutation" else None,
            result.settings.get("seed", 0),
            self._sampling.until,
            None if result.estimator == "exact" else self._sampling.time_limit,
        )
        call = self._call(sampling, warns=False)
        game, aims = self._model.replay(result, kept, target)
        if result.estimator == "exact":
            warn("The explanation is exact, so there is nothing to add.")
            return result
        total = result.settings.get("budget", result.evaluations) + budget
        stops = {name: getattr(sampling, name) for name in ("tolerance", "until", "time_limit")}
        settings = {**result.settings, **stops, "budget": total}

        def refined(estimates: list[Estimate]) -> list[Explanation]:
            found = findings(game, estimates[0], replace(kept, samples=estimates[0].samples), settings)
            found["evaluations"] += result.evaluations
            return [replace(result, **found, claim=claim_about(0, aims, result.segments, result.claim))]

        made: Explanation = call.run(Budget(game, aims, sampling, kept.samples), refined)
        return made

    def game(self, result: Explanation, *, target: Callable[[Any], Any] | None = None) -> Scores:
        """The result's game: from coalitions, booleans of shape (B, n), to the target's B numbers."""
        game, aims = self._model.replay(result, kept_by(result), target)
        game.tune(0, rough=False, insist=True)
        return Scores(game, plain=not aims.each[0].log_odds)


@overload
def explain(image: Several, model: Any = ..., k: int = 10, **options: Any) -> list[Any]: ...
@overload
def explain(
    image: Any, model: Any = ..., k: int = 10, *, target: Several, **options: Any
) -> list[Explanation]: ...
@overload
def explain(
    image: Any, model: Any = ..., k: int = 10, *, target: OneTarget = None, **options: Any
) -> Explanation: ...
def explain(
    image: Any,
    model: Any = DEFAULT_MODEL,
    k: int = 10,
    *,
    target: OneTarget | Several = None,
    alpha: float = 0.5,
    selector: str = DIVISOR,
    normalized: bool = False,
    **options: Any,
) -> Explanation | list[Explanation]:
    """Which k regions of this image made the classifier decide so?

    Args:
        image: a path, bytes, a PIL image, a numpy array or a tensor. A list, or a batch of several, gives
            a list.
        model: as for `Explainer`, which also documents the `options`: weights, preprocess, labels, output,
            head, fit, segments, baseline, estimator, budget, tolerance, until, time_limit, orders, seed,
            device, backend, threads, progress and on_update.
        k: how many regions to pick.
        target: a class index or name; default: the predicted class, or the strongest detection. Or one of
            `isv_xai.targets`, or a function from the model's output for a batch to one number a picture.
            A list gives a list of explanations from one set of evaluations.
        alpha: from 0, the k highest values, to 1, the picks most spread over separate evidence.
        selector: "divisor", which keeps the picks on evidence, or "paper" for the paper's Algorithm 2.
        normalized: the image is a float array or tensor that is already on the model's scale.
    """
    check_selection(k, alpha, count_regions(options.get("segments")), selector=selector)
    read_targets(target)
    if (pictures := several_pictures(image)) is None:
        image = read_image(image, normalized=normalized, checked=False)
    else:
        check_pictures(pictures[:1], normalized)
    picking: dict[str, Any] = {"alpha": alpha, "selector": selector, "normalized": normalized}
    return Explainer(model, **options).explain(image, k, target=target, **picking)
