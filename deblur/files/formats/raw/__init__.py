"""Cameras' raw files, through rawpy and LibRaw. Only a linear DNG is written."""
