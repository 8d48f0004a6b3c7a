"""GeoTIFF's tags, by OGC 19-008r4, and the rational polynomials (RPC) that GDAL adds."""

from dataclasses import replace

import numpy as np

from deblur.files.metadata.directory import Tag

_TIE_POINTS, _TRANSFORMATION, _POLYNOMIALS, _DOUBLE = 33922, 34264, 50844, 12
PLACED = {_TIE_POINTS, _TRANSFORMATION, _POLYNOMIALS}
"""Those that name pixels by their position."""
CODES = PLACED | {33550, 34735, 34736, 34737}


def moved(tag: Tag, left: int, top: int) -> Tag:
    """Any tag, for a crop at that corner whose pixels keep their places on the ground."""
    if tag.code not in PLACED or tag.kind != _DOUBLE:
        return tag
    values = np.frombuffer(tag.packed("<"), "<f8").copy()
    if tag.code == _TIE_POINTS:  # Each is a column, a row and a height, and then their place.
        values[0::6] -= left
        values[1::6] -= top
    elif tag.code == _TRANSFORMATION:  # A 4×4 matrix by rows, from column, row, height and 1.
        for row in range(0, len(values) - 3, 4):
            values[row + 3] += values[row] * left + values[row + 1] * top
    else:  # After two errors come the offsets of the row and the column.
        values[2:3] -= top
        values[3:4] -= left
    return replace(tag, value=values.tobytes(), order="<")
