"""Image, kernel and weight files."""
