"""A study of how diverse the picks are, over a whole data set."""

from isv_xai.evaluation.study import evaluate, read_config

__all__ = ["evaluate", "read_config"]
