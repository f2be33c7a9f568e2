"""Making sure, for each picture, that the model explained is the caller's.

The caller's own object scores the picture once. The quickest way of running that gives the same scores is
then used: our copy on the device, our copy on the CPU, or the object itself; in batches, or else singly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from isv_xai.common.locks import ForkSafeLock
from isv_xai.errors import IsvError, first_line, warn
from isv_xai.games.blackbox import Integers
from isv_xai.images.colours import Inputs
from isv_xai.inference.devices import CPU, choose_device, usable_threads, why_unusable
from isv_xai.inference.engine import Engine
from isv_xai.inference.game import ImageGame
from isv_xai.inference.scene import Outputs
from isv_xai.models.eval_mode import detect_calls, eval_mode
from isv_xai.models.networks import Network

SAME = 1e-3  # of the largest score: what float32 can differ by between devices and batch sizes
NEARLY = 0.02  # the same for a model that rounds more coarsely in ways that we cannot see
LEAST_PROBABILITY = 1e-6
RANDOM = (
    "The model is random: it gave one picture two different scores. Call eval() on it, and turn off "
    "any other dropout, noise or augmentation."
)


class Misfit(Exception):
    """A way of running fails, or gives other scores than the caller's object."""


@dataclass
class _Trial:
    """One picture, and the scores that the caller's object gives it."""

    inputs: Inputs
    baseline: Inputs
    segments: Integers
    own: Engine

    def __post_init__(self) -> None:
        self._scores, self._repeated = self._ask(), False

    def game(self, engine: Engine, tolerance: float, original: torch.nn.Module | None = None) -> ImageGame:
        """A game whose ends are known, and agree. If the engine runs a copy, `original` must stay idle."""
        differs = False
        for singly in (False, True):
            game = ImageGame(engine, self.inputs, self.baseline, self.segments, singly=singly)
            try:
                with detect_calls(original) as has_run:
                    ends = np.stack(game.ends())
            except IsvError as error:
                if singly:
                    raise Misfit(f"fails: {first_line(error.__cause__ or error)}") from error
                continue
            if has_run():
                raise Misfit("still calls the original's layers, as after a patched forward")
            if (gap := _gap(ends, self._scores)) > SAME:
                self._refuse_random()
            if gap <= tolerance:
                if differs:
                    _warn(
                        "The model's scores depend on the other images in a batch, so it gets one at a "
                        "time. If it holds batch normalisation, call eval() on it."
                    )
                return game
            differs = True
        raise Misfit("gives other scores")

    def _ask(self) -> Outputs:
        game = ImageGame(self.own, self.inputs, self.baseline, self.segments)
        scores: Outputs = game.outputs(np.ones((1, game.n), dtype=bool))[0]
        return scores

    def _refuse_random(self) -> None:
        if not self._repeated and _gap(self._ask()[None], self._scores) > SAME:
            raise IsvError(RANDOM)
        self._repeated = True


class CheckedModel:
    def __init__(
        self,
        network: Network,
        *,
        backend: str,
        device: str | torch.device | None,
        threads: int | None,
        lock: ForkSafeLock | None = None,
    ) -> None:
        self.network = network
        self.lock = lock or ForkSafeLock()
        self._backend, self._threads = backend, threads
        self._device = choose_device(network.module, device, backend)
        self._copies: dict[torch.device, Engine] = {}

    def game(self, inputs: Inputs, baseline: Inputs, segments: Integers) -> ImageGame:
        usable_threads(None)
        # A copy may still reach the caller's layers through a closure, so they are held throughout.
        with self.lock, eval_mode(self.network.owner):
            trial = self._trial(inputs, baseline, segments)
            reasons: dict[torch.device, str] = {}
            for device in self._devices(reasons):
                try:
                    game = self._on_copy(trial, device)
                except Misfit as misfit:
                    reasons[device] = f"a copy of the model {misfit}"
                    continue
                if device.type != self._device.type:
                    game.notes.append(f"{self._device} is not used: {reasons[self._device]}")
                    _warn(f"{game.notes[-1]}. Continuing on the CPU; pass device='cpu' to go there at once.")
                return game
            try:
                game = trial.game(trial.own, max(NEARLY, 4 * self.network.rounding))
            except Misfit as misfit:
                raise misfit.__cause__ or IsvError(RANDOM) from None
            if reasons:
                game.notes.append(f"The model's own object is run, without the quick paths: {reasons[CPU]}")
            return game

    def _engine(self, network: Network | torch.nn.Module, device: torch.device = CPU) -> Engine:
        return Engine(network, backend=self._backend, device=device, threads=self._threads, lock=self.lock)

    def _trial(self, inputs: Inputs, baseline: Inputs, segments: Integers) -> _Trial:
        try:
            return _Trial(inputs, baseline, segments, self._engine(self.network))
        except IsvError as error:
            if self.network.movable:  # it may lack only kernels for its device or its precision
                try:
                    return _Trial(inputs, baseline, segments, self._engine(self.network.in_float32()))
                except Exception:
                    raise error from error.__cause__
            raise

    def _devices(self, reasons: dict[torch.device, str]) -> Iterator[torch.device]:
        if self.network.module is None:
            return
        if self._device.type != "cpu":
            if reason := why_unusable(self._device):
                reasons[self._device] = f"torch cannot run on it ({reason})"
            else:
                yield self._device
        yield CPU

    def _on_copy(self, trial: _Trial, device: torch.device) -> ImageGame:
        tolerance, original = max(SAME, 2 * self.network.rounding), self.network.module
        if device in self._copies:
            try:
                return trial.game(self._copies[device], tolerance, original)
            except Misfit:  # the caller may have trained their model since
                del self._copies[device]
        try:
            engine = self._engine(self.network.copied(), device)
        except Exception as error:
            raise Misfit(f"cannot be made: {first_line(error)}") from error
        game = trial.game(engine, tolerance, original)
        self._copies[device] = engine
        return game


def _gap(ends: Outputs, scores: Outputs) -> float:
    """How far the last row is from the scores, over the size of the largest."""
    if ends.shape[1:] != scores.shape:
        return np.inf
    rows = np.vstack([ends.reshape(len(ends), -1), scores.ravel()]).astype(np.float64)
    if rows.min() >= 0 and rows.max() <= 1:  # near certainty, differences show only in the small numbers
        rows = np.log(np.hstack([rows, 1 + 1e-3 - rows]) + LEAST_PROBABILITY)
    rows = np.where(np.isfinite(rows), rows, 0)
    return float(np.abs(rows[-1] - rows[-2]).max() / max(np.abs(rows).max(), 1e-30))


def _warn(message: str) -> None:
    warn(message)
