"""Cameras' raw files, through rawpy and LibRaw. They are read, and never written."""
