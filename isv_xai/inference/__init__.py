"""Running a network fast, and the image game."""
