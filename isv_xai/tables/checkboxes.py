"""Moved to `cells`."""

from isv_xai.tables.cells import holds_marks, is_marked, mark_columns

__all__ = ["holds_marks", "is_marked", "mark_columns"]
