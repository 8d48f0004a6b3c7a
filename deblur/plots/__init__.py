"""Figures, drawn with matplotlib's object interface and no global state."""
