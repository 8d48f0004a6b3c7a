"""Measurements; `scripts/benchmark.py` is the entry point."""
