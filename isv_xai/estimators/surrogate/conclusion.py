"""From evaluated coalitions to values, errors and synergies: the surrogate's, corrected by its residual."""

from functools import cached_property

import numpy as np

from isv_xai.estimators.surrogate.fitting import fit
from isv_xai.estimators.surrogate.model import shapley_matrix, shapley_values
from isv_xai.estimators.surrogate.residual import residual_synergies, residual_values
from isv_xai.games.blackbox import Coalitions, Floats, Hints

UNSEEN_BIAS = 0.12  # of a value: how wrong the surrogate's form is taken to be, before the residual shows it
# The prior shrinks the largest effects most, so this share of the variance is laid out by size of value.
BY_SIZE = 0.35
# Both variances come from the very samples fitted. Against known answers, errors run this much larger.
WIDENING = 1.15


class Conclusion:
    def __init__(
        self, coalitions: Coalitions, outputs: Floats, parts: Floats, ends: Floats, hints: Hints
    ) -> None:
        n = coalitions.shape[1]
        self._fit = fit(coalitions, outputs, parts, hints)
        surrogate = self.surrogate = self._fit.surrogate
        self._effort = max(len(outputs) / 4000, 0.4)
        self._coalitions = np.concatenate([np.repeat([[False], [True]], n, axis=1), coalitions])
        worth = surrogate.link(np.append(ends, outputs))
        fitted = surrogate(self._coalitions)
        self._residuals = worth - fitted
        self.empty, self.full = float(worth[0]), float(worth[1])

        values, jitter = shapley_values(surrogate, self._effort, np.random.default_rng(0))
        correction, noise = residual_values(self._coalitions, self._residuals)
        noise /= self._fit.freedom**2  # residuals of the very samples fitted run small
        variance = self._fit.effect_variances * self._slope(fitted) ** 2
        variance = (1 - BY_SIZE) * variance + BY_SIZE * variance.sum() * _ratio(values**2, np.sum(values**2))
        scale = values**2 + np.mean(values**2)
        bias = max(np.sum(correction**2 - noise) / (scale.sum() + 1e-300), UNSEEN_BIAS**2 / 2) * scale
        trust = _ratio(bias, bias + noise)
        variance = WIDENING**2 * ((1 - trust) * variance + trust * noise) + jitter
        values = values + trust * correction
        # The sum is known. Its gap goes to the values that are least certain.
        gap = self.full - self.empty - values.sum()
        ends_share = float(self._residuals[1] - self._residuals[0])
        doubt = variance + 1e-300
        self.values: Floats = values + ends_share / n + (gap - ends_share) * doubt / doubt.sum()
        self.values_error: Floats = np.sqrt(variance)

    def _slope(self, fitted: Floats) -> float:
        """How far a value moves when its player's effect on the score moves by 1."""
        gain = self._fit.surrogate.gain
        if not self._fit.surrogate.log_odds:
            return float(gain.mean())
        sizes = self._coalitions.sum(axis=1)
        seen, where, counts = np.unique(sizes, return_inverse=True, return_counts=True)
        by_size = np.bincount(where, fitted * (1 - fitted)) / counts
        return float((gain * np.interp(np.arange(len(gain)), seen, by_size)).mean())

    @cached_property
    def matrix(self) -> Floats:
        matrix = shapley_matrix(self._fit.surrogate, self._effort, np.random.default_rng(1))
        correction, noise = residual_synergies(self._coalitions, self._residuals)
        noise /= self._fit.freedom**2
        squares = correction**2
        # Trust it as far as it stands out of its noise: all pairs together, or one pair by itself.
        overall = 1 - noise.sum() / max(squares.sum(), 1e-300)
        alone = 1 - _ratio(4 * np.log(len(matrix)) * noise, squares)
        matrix += np.maximum(alone, max(overall, 0)) * correction
        matrix = (matrix + matrix.T) / 2
        matrix[np.diag_indices_from(matrix)] += self.values - matrix.sum(axis=1)
        return matrix


def _ratio(above: Floats, below: Floats | float) -> Floats:
    return np.divide(above, below, out=np.ones_like(above), where=below > 0)
