"""Experiments with a known answer: comparisons, and the papers' examples."""
