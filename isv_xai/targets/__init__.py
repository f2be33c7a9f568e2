"""What a model's output means."""

from isv_xai.targets.score import Score

__all__ = ["Score"]
