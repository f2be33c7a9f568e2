"""Cooperative games and the indivisible Shapley value."""

from isv_xai.games.allocation import allocate
from isv_xai.games.checks import Verdict, core_is_empty, in_core, is_convex, is_positive
from isv_xai.games.game import Game
from isv_xai.games.indivisible import Rounding, explain_rounding, indivisible_shapley, reduced_game
from isv_xai.games.readers.game_file import read_game
from isv_xai.games.readers.owners_file import read_owners
from isv_xai.games.shapley import dividends, shapley_matrix, shapley_values

__all__ = [
    "Game",
    "Rounding",
    "Verdict",
    "allocate",
    "core_is_empty",
    "dividends",
    "explain_rounding",
    "in_core",
    "indivisible_shapley",
    "is_convex",
    "is_positive",
    "read_game",
    "read_owners",
    "reduced_game",
    "shapley_matrix",
    "shapley_values",
]
