"""Moved."""

from isv_xai.images.frames import Edges as Box
from isv_xai.images.resampling import resized

__all__ = ["Box", "resized"]
