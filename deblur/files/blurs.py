"""A blur that varies, as a NumPy ``.npz`` of plain arrays."""

import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.lib import format as npy

from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files.disk import reading
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError
from deblur.ground.limits import MAX_KERNEL_SIDE, MOST_PLANES, require_kernel_within
from deblur.ground.notices import Kind, Notice

SUFFIX, _KEY = ".npz", "deblur_blur_format"
_FORMATS = 1, 2  # The second may hold `maps` in place of kernels, and says if it is an estimate.
_DOUBLE = 8  # Bytes.


def is_blur_file(path: Path) -> bool:
    """Whether it is an archive of arrays, whatever they are."""
    return path.suffix.lower() == SUFFIX and os.path.isfile(path)


def holds_estimate(path: Path) -> bool:
    """Whether it is a blur file, and its blur was found and then verified."""
    if not is_blur_file(path):
        return False
    with reading(path, "blur"), np.load(path, allow_pickle=False) as stored:
        return bool(stored.get("is_estimate", False))


def load_blur(
    path: str | os.PathLike[str], max_side: int = MAX_KERNEL_SIDE
) -> VaryingBlur | RegionalBlur:
    """Read what ``--save-kernel`` wrote as ``.npz``; larger kernels are refused from the header."""
    with reading(Path(path), "blur"):
        _check_headers(path, max_side)
        with np.load(path, allow_pickle=False) as stored:
            if _KEY not in stored or stored[_KEY] not in _FORMATS:
                raise InputError(
                    "this is not a blur that this version of deblur saves; "
                    "save one array as .npy instead"
                )
            height, width = stored["shape"].tolist()
            if "maps" in stored:
                return _regional(stored, (height, width), max_side)
            parts, weights = (torch.from_numpy(stored[name]) for name in ("kernels", "weights"))
        return VaryingBlur([kernels.normalised(part) for part in parts], weights, (height, width))


def _regional(stored: Any, shape: tuple[int, int], max_side: int) -> RegionalBlur:
    maps, radii = torch.from_numpy(stored["maps"]).float(), tuple(stored["radii"].tolist()) or None
    cell, reduction = int(stored["cell"]), int(stored["reduction"])
    blur = RegionalBlur(maps, shape, cell, radii, reduction, float(stored["gamma"]))
    require_kernel_within(max(blur.longest, 2 * max(radii or [0])) / reduction, max_side)
    return blur


def _check_headers(path: str | os.PathLike[str], max_side: int) -> None:
    """NumPy makes room for what a header claims, before it finds how much is there."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                is_old = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
                shape, _, kind = header(file)
            name, length = member.filename.removesuffix(".npy"), math.prod(shape) * kind.itemsize
            size = f"{'×'.join(map(str, shape))} values of {name!r}"
            if length > member.file_size:
                raise ValueError(f"it claims {size}, in {member.file_size:,} bytes")
            if name == "kernels":
                require_kernel_within(max(shape[1:], default=0), max_side)
            if length > _DOUBLE * MOST_PLANES * max_side**2:
                raise InputError(Notice(Kind.KERNEL_TOO_DEEP, size=size, limit=max_side))


def write_blur(file: BinaryIO, blur: VaryingBlur | RegionalBlur, is_estimate: bool) -> None:
    """With every digit."""
    stored: dict[str, Any] = {name: part.cpu().numpy() for name, part in blur.named_buffers()}
    stored |= {"shape": blur.shape, "is_estimate": is_estimate, _KEY: _FORMATS[-1]}
    if isinstance(blur, RegionalBlur):
        stored |= {name: getattr(blur, name) for name in ("cell", "reduction", "gamma")}
        stored |= {"radii": blur.radii or ()}
    np.savez_compressed(file, **stored)
