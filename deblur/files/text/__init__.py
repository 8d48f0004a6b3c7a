"""Kernels in text files."""
