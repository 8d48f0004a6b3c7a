"""Restore an image: settle its scale, noise and kernel, then solve it tile by tile."""
