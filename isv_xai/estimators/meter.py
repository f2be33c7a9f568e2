"""Asking a game for values: counted, checked and reported."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from isv_xai.errors import IsvError
from isv_xai.estimators.result import Progress
from isv_xai.games.blackbox import BlackBox, Coalitions, Floats, Hints


class Meter:
    def __init__(self, game: BlackBox, hints: Hints, planned: int, progress: Progress | None) -> None:
        self.n = game.n
        self.hints = hints
        self.spent = 0
        self.planned = planned
        self._game = game
        self._progress = progress

    def outputs(self, coalitions: Coalitions) -> Floats:
        """What the game returns, shape (B, T)."""
        chunks = np.split(coalitions, range(self.hints.chunk, len(coalitions), self.hints.chunk))
        return np.concatenate([self._ask(self._game, chunk).reshape(len(chunk), -1) for chunk in chunks])

    def outputs_and_parts(self, chunk: Coalitions, *, rough: bool) -> tuple[Floats, Floats]:
        """The outputs, shape (B, T), and their parts, shape (B, T, K)."""
        answer = self._ask((rough and self.hints.rough) or self.hints.split or self._game, chunk)
        if answer.ndim < 3:
            answer = answer.reshape(len(chunk), -1, 1)
        return answer[..., 0], answer[..., 1:].astype(np.float32).astype(np.float64)  # as they are stored

    def worth(self, coalitions: Coalitions) -> Floats:
        """The values of the coalitions, shape (B, T): probabilities if the game returns log-odds."""
        outputs = self.outputs(coalitions)
        return np.asarray(expit(outputs)) if self.hints.log_odds else outputs

    def _ask(self, game: Callable[[Coalitions], Floats], chunk: Coalitions) -> Floats:
        answer = np.asarray(game(chunk), dtype=np.float64)
        if answer.ndim == 0 or len(answer) != len(chunk):
            raise IsvError(
                f"The game returned shape {answer.shape} for {len(chunk)} coalitions. Return one value each."
            )
        if not np.isfinite(answer).all():
            raise IsvError("The game returned NaN or infinity. Every coalition needs a finite value.")
        self.spent += len(chunk)
        if self._progress is not None:
            self._progress(self.spent, self.planned)
        return answer
