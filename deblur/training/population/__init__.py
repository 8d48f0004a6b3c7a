"""Whole simulated photographs, on which the scorer is calibrated and its choices are measured."""
