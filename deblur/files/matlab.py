"""The numeric arrays of a MATLAB file, of any version, by name."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lazy_loader
import numpy as np
import scipy

from deblur.files.page import Samples

h5py = lazy_loader.load("h5py")  # Like SciPy's parts, it loads when a file needs it.

Loader = Callable[[], Samples]
Variable = tuple[str, tuple[int, ...], Loader]
"""A name as MATLAB would write it, a shape, and a function that reads the values."""

_CONTAINERS = ("cell", "struct")


def variables(path: Path) -> list[Variable]:
    """Numeric arrays, those inside cells and structs included."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names = [name for name in file if not name.startswith("#")]
            return [found for name in names for found in _walk_hdf5(path, name, file[name])]
    found: list[Variable] = []
    for name, shape, kind in scipy.io.whosmat(path):

        def load(name: str = name) -> Any:
            value = scipy.io.loadmat(path, variable_names=[name])[name]
            return value.toarray() if scipy.sparse.issparse(value) else value

        if kind in _CONTAINERS:
            found += _walk(name, load())
        elif kind != "char":
            found.append((name, shape, load))
    return found


def _walk(name: str, value: Any) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for index, record in enumerate(value.ravel("F"), 1):
            prefix = f"{name}({index})" if value.size > 1 else name
            for key in value.dtype.names:
                yield from _walk(f"{prefix}.{key}", record[key])
    elif value.dtype == object:
        for index, cell in enumerate(value.ravel("F"), 1):
            yield from _walk(f"{name}{{{index}}}", cell)
    elif value.dtype.kind in "buif":
        yield name, value.shape, lambda: value


def _walk_hdf5(path: Path, name: str, node: Any, depth: int = 0) -> Iterator[Variable]:
    if depth > 8:  # References can form a cycle.
        return
    if isinstance(node, h5py.Group):
        for key in node:
            yield from _walk_hdf5(path, f"{name}.{key}", node[key], depth + 1)
    elif h5py.check_ref_dtype(node.dtype):
        for index, reference in enumerate(node[()].ravel(), 1):
            yield from _walk_hdf5(path, f"{name}{{{index}}}", node.file[reference], depth + 1)
    elif node.dtype.kind in "buif" and node.attrs.get("MATLAB_class") != b"char":
        address = node.name

        def load() -> Samples:
            with h5py.File(path) as file:
                return np.asarray(file[address]).T  # MATLAB stores columns first.

        yield name, node.shape[::-1], load
