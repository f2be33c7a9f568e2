"""A study of how diverse the picks are, over a whole data set."""

from isv_xai.evaluation.config import read_config
from isv_xai.evaluation.runner import evaluate

__all__ = ["evaluate", "read_config"]
