"""From a picture and a classifier to a game."""
