"""Kernels that list one value to a line, with or without its coordinates."""

import math

import numpy as np
from numpy.typing import NDArray

from deblur.ground.errors import InputError

Table = NDArray[np.float64]

_ACROSS, _DOWN = {"x", "col", "column", "j", "dx"}, {"y", "row", "i", "dy"}
_REMEDY = "write the kernel as a grid, one row to a line"


def gridded(table: Table, header: list[str]) -> Table:
    """The kernel that a table of coordinates and values describes; any other table as it is."""
    names = [name.lower().split(" ")[0].strip("#") for name in header]
    down, across = (
        [n for n, name in enumerate(names) if name in axis] for axis in (_DOWN, _ACROSS)
    )
    is_named = len(down) == len(across) == 1 and len(names) == table.shape[1]
    if table.shape[1] != 3:
        if is_named and table.shape[1] < len(table):
            raise InputError(f"it lists coordinates, but not with one value each; {_REMEDY}")
        return table
    first, second = (*down, *across) if is_named else (0, 1)
    (rows, row), (columns, column) = (
        np.unique(table[:, n], return_inverse=True) for n in (first, second)
    )
    is_distinct = len(set(zip(row, column, strict=True))) == len(table)
    is_full = is_distinct and len(rows) * len(columns) == len(table) and _even(rows, columns)
    if not is_full or min(len(rows), len(columns)) < 2:
        places = table[:, :2]
        is_sparse = is_distinct and (places % 1 == 0).all() and (table[:, 2] % 1).any()
        if (is_named and len(table) > 3) or (is_sparse and len(table) > 4 and np.ptp(places) > 2):
            raise InputError(f"it seems to list x, y and a value, with gaps; {_REMEDY}")
        return table
    grid = np.empty((len(rows), len(columns)))
    grid[row, column] = table[:, 3 - first - second]
    if not is_named and not (len(rows) == len(columns) and np.allclose(grid, grid.T)):
        raise InputError("it lists coordinates, but not which is which; head it x,y,value")
    return grid


def require_unflattened(table: Table) -> None:
    """Refuse one line or column that is a square laid end to end: its rows resemble each other."""
    values, side = table.ravel(), math.isqrt(table.size)
    if 1 not in table.shape or side < 3 or side**2 != table.size or not np.isfinite(values).all():
        return
    near, far = (np.abs(values[gap:] - values[:-gap]).sum() for gap in (1, side))
    if far < 1.3 * near and np.count_nonzero(values) > side:
        raise InputError(f"its one run of numbers could be {side} rows of {side}; {_REMEDY}")


def _even(*axes: Table) -> bool:
    return all(np.allclose(np.diff(axis), np.diff(axis)[:1], rtol=0.02) for axis in axes)
