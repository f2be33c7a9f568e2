"""A small set of regions whose hiding changes the prediction, as the model itself confirmed."""

from dataclasses import dataclass

from isv_xai.common.wording import counted


@dataclass(frozen=True)
class Claim:
    """A counterfactual that the model confirmed. It prints as a sentence.

    Attributes:
        regions: The regions whose hiding changes the prediction.
        share: Their part of the image's area, as the model saw it.
        target: The class that is predicted with them hidden.
        label: That class's name.
        probability: Its probability with them hidden, or None in a file from before release 0.3.
    """

    regions: tuple[int, ...]
    share: float
    target: int
    label: str
    probability: float | None = None

    def __post_init__(self) -> None:
        for name, kind in (("share", float), ("target", int), ("label", str)):
            object.__setattr__(self, name, kind(getattr(self, name)))
        if self.probability is not None:
            object.__setattr__(self, "probability", float(self.probability))
        object.__setattr__(self, "regions", tuple(map(int, self.regions)))

    def __str__(self) -> str:
        which = "this region" if len(self.regions) == 1 else f"these {counted(len(self.regions), 'region')}"
        share = f"{self.share:.0%}" if self.share >= 0.01 else "under 1%"
        return f"Hiding {which} ({share} of the image) makes it {self.label!r}."
