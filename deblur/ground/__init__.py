"""What all else stands on: options, notices, errors, limits and devices. It knows of no image."""
