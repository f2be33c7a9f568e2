"""The immutable result. It needs neither the model nor torch."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from isv_xai.common.files import PathLike, atomic_write
from isv_xai.common.wording import percent
from isv_xai.errors import IsvError
from isv_xai.games.blackbox import Floats, Integers
from isv_xai.games.selector import DEFAULT_SELECTOR, Attribution, Selection, clearly_positive, select
from isv_xai.images.frames import Box, Edges, Frame, original_boxes, original_mask, original_regions
from isv_xai.images.layout import touching
from isv_xai.result import storage
from isv_xai.result.cautions import cautions, shortage
from isv_xai.result.claim import Claim
from isv_xai.result.fields import checked_fields, quantity_of, read_only
from isv_xai.result.groups import Group, groups_of
from isv_xai.result.stability import FIRM, pick_chances, redraw
from isv_xai.targets.protocol import PROBABILITY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Explanation:
    """The k regions that made a model decide, and everything needed to pick again."""

    image: NDArray[np.uint8]  # (H, W, 3), as the model saw it
    segments: Integers  # (H, W), each pixel's region, from 0
    values: Floats  # Shapley values, in the score's units
    values_error: Floats  # their standard errors
    matrix: Floats  # rows sum to the values; synergies lie off the diagonal
    target: int  # the class or output; 0 for a target that has none
    label: str
    # The number explained, for the whole picture and for none of it. The values sum to their difference.
    score: float = None  # type: ignore[assignment]
    baseline_score: float = None  # type: ignore[assignment]
    # The same two if they are probabilities, or else None. Either pair may be given.
    probability: float | None = None
    baseline_probability: float | None = None
    evaluations: int
    k: int
    alpha: float
    frame: Frame
    settings: Mapping[str, Any] = field(default_factory=dict)  # how it was made
    state: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # what refining needs
    selector: str = DEFAULT_SELECTOR
    matrix_error: Floats | None = None  # the matrix's standard errors; None in a file from before them
    claim: Claim | None = None
    target_box: Edges | None = None  # a detection's, on the original picture
    target_mask: NDArray[np.bool_] | None = None  # (H, W), the pixels of a segment
    # The label that each region had in the caller's label map; by default its number.
    region_labels: NDArray[Any] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name, value in checked_fields(self._fields()).items():
            object.__setattr__(self, name, value)

    @property
    def quantity(self) -> str:
        """What the score is called: "probability", "score", "cosine" or "match"."""
        return quantity_of(self.settings)

    @property
    def is_probability(self) -> bool:
        return self.quantity == PROBABILITY

    def worded(self, score: float) -> str:
        return percent(score) if self.is_probability else f"{score:.4g}"

    @property
    def regions(self) -> list[int]:
        """The k distinct picks, in the order picked."""
        return list(self._selection.picks)

    @property
    def guarded(self) -> list[int]:
        """With the paper's selector, the picks for which its rule had to be bounded; else none."""
        return list(self._selection.guarded)

    @property
    def meaningful(self) -> bool:
        """False when all values are equal, so that any picks would do."""
        return self._selection.meaningful

    @cached_property
    def stability(self) -> Floats:
        """Each region's chance of being picked, given the errors of values and synergies. Sums to k."""
        if not self.meaningful:
            return read_only(np.full(len(self.values), self.k / len(self.values)))
        redrawn = redraw(self._attribution)
        return read_only(pick_chances(redrawn, [self.k], self.alpha, self.selector)[0])

    @property
    def firm(self) -> list[int]:
        """The picks whose stability is at least 0.8."""
        return [region for region in self.regions if self.meaningful and self.stability[region] >= FIRM]

    @property
    def evidence(self) -> list[int]:
        """The regions that clearly count for the class: their value is over two standard errors."""
        return [int(region) for region in np.flatnonzero(clearly_positive(self.values, self.values_error))]

    @property
    def against(self) -> list[int]:
        """The regions that clearly count against it."""
        return [int(region) for region in np.flatnonzero(clearly_positive(-self.values, self.values_error))]

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """The evidence in its separate pieces, the largest first."""
        return groups_of(self._attribution, self.regions)

    @property
    def note(self) -> str | None:
        """Says so if some picks carry no evidence."""
        return shortage(self.regions, self.evidence) if self.meaningful else None

    @property
    def warnings(self) -> list[str]:
        """What the call that made this result warned of, and what its numbers give cause to warn of."""
        return [*map(str, self.settings.get("warnings", ())), *cautions(self)]

    @property
    def backend(self) -> str:
        return str(self.settings.get("backend", "unknown"))

    @property
    def estimator(self) -> str:
        return str(self.settings.get("estimator", "unknown"))

    def select(
        self, k: int | None = None, alpha: float | None = None, *, selector: str | None = None
    ) -> "Explanation":
        """Pick again with another k, α or selector, without calling the model."""
        wanted = {"k": k, "alpha": alpha, "selector": selector}
        changes: dict[str, Any] = {name: value for name, value in wanted.items() if value is not None}
        chosen = replace(self, **changes)
        return self if all(getattr(self, name) == getattr(chosen, name) for name in changes) else chosen

    def mask(self, regions: Iterable[int] | None = None) -> NDArray[np.bool_]:
        """The picks, or the given regions, as a (height, width) mask on the original picture."""
        return original_mask(self.frame, self.segments, self._chosen(regions))

    def boxes(self, regions: Iterable[int] | None = None) -> list[Box]:
        """A (left, top, right, bottom) box on the original picture for each pick, or each given region."""
        return original_boxes(self.frame, self.segments, self._chosen(regions))

    def heatmap(self) -> Floats:
        """Each pixel's region's value, at the original's (height, width). What was cropped off has 0."""
        return np.append(self.values, 0.0)[original_regions(self.frame, self.segments)]

    def plot(
        self, kind: str = "picks", *, ax: "Axes | Sequence[Axes] | None" = None, image: Any = None
    ) -> "Figure":
        """Draw "picks", "heatmap" or "panels" (picks, heat map and top-k, on three axes).

        `image` is the original picture, to draw on in place of the model's input.
        """
        from isv_xai.figures.panels import plot

        return plot(self, kind, ax, image)

    def to_html(self, path: PathLike | None = None) -> str:
        """The interactive page, which needs no network. Also written to `path`, if given."""
        from isv_xai.figures.page import render_page
        from isv_xai.result.choices import choices

        page = render_page(self, choices(self, self._attribution), self.warnings)
        if path is not None:
            with atomic_write(path) as file:
                file.write(page.encode())
        return page

    def to_shap(self) -> Any:
        """A `shap.Explanation` for `shap.image_plot`. Each region's pixels share its value equally."""
        try:
            import shap
        except ImportError as error:
            raise IsvError("to_shap() needs the shap package. Run: pip install shap") from error
        per_channel = self.values / np.bincount(self.segments.ravel()) / 3
        return shap.Explanation(
            values=np.repeat(per_channel[self.segments][None, :, :, None, None], 3, axis=3),
            base_values=np.array([[self.baseline_score]]),
            data=self.image[None] / 255,
            output_names=[self.label.replace("$", r"\$")],  # shap hands it to matplotlib as it is
        )

    def summary(self) -> dict[str, Any]:
        """What `--json` prints: everything but the picture and the matrix."""
        return {
            **{name: getattr(self, name) for name in storage.SCALARS},
            **{name: getattr(self, name) for name in ("regions", "firm", "guarded", "meaningful")},
            **{name: getattr(self, name) for name in ("score", "baseline_score", "quantity")},
            "target_box": self.target_box and list(self.target_box),
            **{name: getattr(self, name) for name in ("selector", "evidence", "against", "note")},
            "groups": [_listed(group) for group in self.groups],
            "claim": self.claim and _listed(self.claim) | {"text": str(self.claim)},
            "boxes": [list(box) for box in self.boxes()],
            "estimator": self.estimator,
            "backend": self.backend,
            "warnings": self.warnings,
            "settings": dict(self.settings),
            **{name: getattr(self, name).tolist() for name in ("values", "values_error", "stability")},
        }

    def save(self, path: PathLike) -> None:
        """Write one file that holds everything needed to pick, draw and refine again."""
        storage.write(path, self._fields(), self.regions)

    @classmethod
    def load(cls, path: PathLike) -> "Explanation":
        """Read what `save` wrote. No code in the file is ever run."""
        return storage.read(path, cls._with_picks)

    @classmethod
    def _with_picks(cls, picks: Sequence[int], /, **given: Any) -> "Explanation":
        """Stored picks stand, even where this release or this processor would break a tie otherwise."""
        result = cls(**given)
        if not len(set(result._chosen(picks))) == len(picks) == result.k:
            raise IsvError(f"An explanation's picks must be {result.k} distinct regions.")
        selection = result._selection
        guarded = tuple(pick for pick in selection.guarded if pick in picks)
        vars(result)["_selection"] = replace(selection, picks=tuple(picks), guarded=guarded)
        return result

    @cached_property
    def _attribution(self) -> Attribution:
        return Attribution(
            self.values, self.matrix, self.values_error, touching(self.segments), self.matrix_error
        )

    @cached_property
    def _selection(self) -> Selection:
        return select(self._attribution, self.k, self.alpha, self.selector)

    def _fields(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def _chosen(self, regions: Iterable[int] | None) -> list[int]:
        if regions is None:
            return self.regions
        chosen = list(regions) if isinstance(regions, Iterable) else [regions]
        last = len(self.values) - 1
        for region in chosen:
            if isinstance(region, bool) or not isinstance(region, Integral) or not 0 <= region <= last:
                raise IsvError(f"There is no region {region!r}. Pass whole numbers from 0 to {last}.")
        return chosen

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the copy in another process is read-only too.
        plain = self._fields()
        plain.update(settings=dict(self.settings), state=dict(self.state))
        return partial(self._with_picks, self.regions, **plain), ()

    def __repr__(self) -> str:
        return (
            f"<Explanation of {self.label!r} ({self.worded(self.score)}): "
            f"regions {self.regions} of {len(self.values)}, alpha={self.alpha:g}>"
        )

    def _repr_html_(self) -> str:
        from isv_xai.figures.page import embedded

        return embedded(self.to_html())


def _listed(part: Group | Claim) -> dict[str, Any]:
    return {name: list(each) if isinstance(each, tuple) else each for name, each in asdict(part).items()}
