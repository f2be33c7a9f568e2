"""Moved."""

from isv_xai.images.baselines import inpainted

__all__ = ["inpainted"]
