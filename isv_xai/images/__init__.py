"""From an image to the players of its game: reading, preprocessing, regions and baselines."""
