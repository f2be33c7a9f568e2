"""Moved."""

from isv_xai.images.regions import layout_of, touching

__all__ = ["layout_of", "touching"]
