"""What a classifier relies on across a data set, with each finding tested on the model."""

from isv_xai.audit.runner import audit

__all__ = ["audit"]
