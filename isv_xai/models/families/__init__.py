"""The model libraries whose classifiers come with their own preprocessing and class names."""
