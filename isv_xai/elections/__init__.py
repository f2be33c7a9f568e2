"""Dividing seats: among parties on approval ballots, and among the members of a joint list."""

from isv_xai.elections.apportionment import apportion, approval_game, ejr_plus, largest_remainders
from isv_xai.elections.ballot_files import read_ballots
from isv_xai.elections.ballots import Ballots
from isv_xai.elections.coalitions import Coalition, coalition, coalition_game, survey
from isv_xai.elections.districts import Election, Rules, seats_won
from isv_xai.elections.proportional import pav, pav_score
from isv_xai.elections.vote_files import read_votes

__all__ = [
    "Ballots",
    "Coalition",
    "Election",
    "Rules",
    "apportion",
    "approval_game",
    "coalition",
    "coalition_game",
    "ejr_plus",
    "largest_remainders",
    "pav",
    "pav_score",
    "read_ballots",
    "read_votes",
    "seats_won",
    "survey",
]
