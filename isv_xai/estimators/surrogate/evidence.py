"""The evaluations paid for so far, in the form in which a result stores them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from isv_xai.errors import IsvError
from isv_xai.estimators.result import Samples
from isv_xai.games.blackbox import USUAL_SCATTER, Coalitions, Floats

# Tried on each player's own drift, which only long runs can measure, and without which they stay biased.
PENALTIES = np.geomspace(1e-1, 1e4, 11)
LEAST_PAIRS = 8  # of rough and precise outputs, before a drift is fitted


@dataclass(frozen=True)
class Evidence:
    ends: Floats  # (2, T): with no player and with all
    coalitions: Coalitions  # (B, n)
    rough: Floats  # (B, T); NaN where only the precise game was asked
    precise: Floats  # (B, T); NaN where only the rough game was asked
    parts: Floats  # (B, T, K)

    @classmethod
    def start(cls, n: int, ends: Floats) -> Self:
        nothing = np.zeros((0, ends.shape[1]))
        return cls(ends, np.zeros((0, n), dtype=bool), nothing, nothing, np.zeros((*nothing.shape, 0)))

    @classmethod
    def restore(cls, samples: Samples, n: int) -> Self:
        try:
            rough, precise, parts = (
                samples[key][:, None].astype(np.float64) for key in ("rough", "precise", "parts")
            )
            coalitions = np.unpackbits(samples["coalitions"], axis=1, count=n).astype(bool)
            return cls(samples["ends"][:, None], coalitions, rough, precise, parts)
        except (KeyError, IndexError, TypeError) as error:
            raise IsvError("The earlier result holds no usable samples. Start a new estimate.") from error

    def samples(self, output: int) -> Samples:
        return {
            "ends": self.ends[:, output],
            "coalitions": np.packbits(self.coalitions, axis=1),
            "rough": self.rough[:, output],
            "precise": self.precise[:, output],
            "parts": self.parts[:, output].astype(np.float32),
        }

    @property
    def evaluations(self) -> int:
        return 2 + int(np.isfinite(self.rough[:, 0]).sum() + np.isfinite(self.precise[:, 0]).sum())

    @property
    def outputs(self) -> Floats:
        return np.where(np.isnan(self.precise), self.rough, self.precise)

    @property
    def rough_noise(self) -> float:
        """How far the precise outputs scatter around a line in the rough ones; 0 until pairs can tell.

        It counts for more, or less, in a game whose own scatter at one size is below or above USUAL_SCATTER.
        """
        both = np.isfinite(self.rough + self.precise).all(axis=1)
        if both.sum() < LEAST_PAIRS:
            return 0.0
        scatter = []
        for rough, precise in zip(self.rough[both].T, self.precise[both].T, strict=True):
            line = np.column_stack([np.ones(len(rough)), rough])
            scatter.append(np.std(precise - line @ np.linalg.lstsq(line, precise)[0], ddof=2))
        steps = np.diff(self.outputs[np.argsort(self.coalitions.sum(axis=1), kind="stable")], axis=0)
        own = steps.std(axis=0) / np.sqrt(2) + 1e-12
        return float(np.max(scatter * np.clip(own, *USUAL_SCATTER) / own))

    def extended(self, coalitions: Coalitions, rough: Floats, precise: Floats, parts: Floats) -> Self:
        earlier = self.parts if len(self.parts) else parts[:0]
        if earlier.shape[2] != parts.shape[2]:  # carried on with a backend that reports other parts
            earlier, parts = earlier[..., :0], parts[..., :0]
        return replace(
            self,
            coalitions=np.concatenate([self.coalitions, coalitions]),
            rough=np.concatenate([self.rough, rough]),
            precise=np.concatenate([self.precise, precise]),
            parts=np.concatenate([earlier, parts]),
        )

    def corrected(self, output: int) -> Floats:
        """The outputs, with the rough game's drift taken out as far as the coalitions asked of both show it.

        The drift is a line in the rough output, plus a ridge effect per player whose penalty is
        chosen by leaving one coalition out.
        """
        rough, precise = self.rough[:, output], self.precise[:, output]
        both = np.isfinite(rough + precise)
        if both.sum() < LEAST_PAIRS:
            return self.outputs[:, output]
        line = np.column_stack([np.ones(len(rough)), np.nan_to_num(rough), self.coalitions.sum(axis=1)])
        on_line = np.linalg.pinv(line[both])
        drift, players = (precise - rough)[both], self.coalitions[both].astype(np.float64)
        left, strengths, right = np.linalg.svd(
            players - line[both] @ (on_line @ players), full_matrices=False
        )
        rest = drift - line[both] @ (on_line @ drift)

        def left_out_error(penalty: float) -> float:
            kept = strengths**2 / (strengths**2 + penalty)
            leverage = left**2 @ kept + np.einsum("bk,kb->b", line[both], on_line)
            return float(
                np.mean(((rest - left @ (kept * (rest @ left))) / np.maximum(1 - leverage, 1e-6)) ** 2)
            )

        effects = (strengths / (strengths**2 + min(PENALTIES, key=left_out_error)) * (rest @ left)) @ right
        shift = line @ (on_line @ (drift - players @ effects)) + np.einsum(
            "bi,i->b", self.coalitions, effects
        )
        return np.where(np.isnan(precise), rough + shift, precise)
