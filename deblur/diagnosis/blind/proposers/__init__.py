"""Sources of candidates. Each is a function of the image, and none knows of the others."""
