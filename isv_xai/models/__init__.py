"""Whatever is passed as a model: families, checkpoints and class names."""
