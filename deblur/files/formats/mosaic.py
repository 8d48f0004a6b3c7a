"""Colour from a Bayer mosaic, by Malvar, He and Cutler's (2004) linear filters, which keep flux."""

import numpy as np
from scipy import ndimage

from deblur.files.page import Samples

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def _mirrored(corner: list[list[float]]) -> Samples:
    """A 5×5 filter, from its top left quarter in eighths."""
    return np.pad(np.array(corner) / 8, (0, 2), "reflect")


_GREEN = _mirrored([[0, 0, -1], [0, 0, 2], [-1, 2, 4]])
_ALONG_ROW = _mirrored([[0, 0, 0.5], [0, -1, 0], [-1, 4, 5]])
_DIAGONAL = _mirrored([[0, 0, -1.5], [0, 2, 0], [-1.5, 0, 6]])


def demosaiced(samples: Samples, pattern: Samples) -> Samples:
    """``(H, W, 3)`` of the same type, under a 2×2 `pattern` of the letters R, G and B."""
    values = samples.astype(np.result_type(samples, np.float32))
    colours = np.repeat(values[..., None], 3, 2)
    filters = _GREEN, _ALONG_ROW, _ALONG_ROW.T, _DIAGONAL
    green, along, down, diagonal = (ndimage.correlate(values, x, mode="mirror") for x in filters)
    for row, column in np.ndindex(2, 2):
        site = np.s_[row::2, column::2]
        beside = {pattern[row, 1 - column]: along, pattern[1 - row, column]: down}
        if pattern[row, column] != "G":
            beside = {"G": green, pattern[1 - row, 1 - column]: diagonal}
        for letter, filtered in beside.items():
            colours[*site, "RGB".index(letter)] = filtered[site]
    if samples.dtype.kind != "f":
        colours = colours.round().clip(np.iinfo(samples.dtype).min, np.iinfo(samples.dtype).max)
    return colours.astype(samples.dtype.newbyteorder("="))
