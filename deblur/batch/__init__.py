"""Restoring files: which go where, the work on each, and who does it."""
