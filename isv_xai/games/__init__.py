"""Cooperative games and the indivisible Shapley value."""

from isv_xai.games.game import Game

__all__ = ["Game"]
