"""Estimators of the Shapley values and matrix of any game that can be evaluated."""

from isv_xai.estimators.dispatch import divide, estimate
from isv_xai.estimators.result import Estimate
from isv_xai.games.blackbox import Hints

__all__ = ["Estimate", "Hints", "divide", "estimate"]
