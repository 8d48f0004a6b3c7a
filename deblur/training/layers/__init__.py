"""Simulated scenes in layers, and the networks that learn from them."""
