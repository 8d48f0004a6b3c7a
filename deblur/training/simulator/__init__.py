"""The simulator that makes every training case: a scene in layers, their blurs, and a camera."""
