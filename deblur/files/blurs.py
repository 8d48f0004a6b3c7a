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
from deblur.ground.errors import InputError
from deblur.ground.limits import MAX_KERNEL_SIDE, MOST_PLANES, require_kernel_within
from deblur.ground.notices import Kind, Notice

SUFFIX, _KEY, _FORMAT = ".npz", "deblur_blur_format", 1
_DOUBLE = 8  # Bytes.


def is_blur_file(path: Path) -> bool:
    """Whether it is an archive of arrays, whatever they are."""
    return path.suffix.lower() == SUFFIX and os.path.isfile(path)


def load_blur(path: str | os.PathLike[str], max_side: int = MAX_KERNEL_SIDE) -> VaryingBlur:
    """Read what ``--save-kernel`` wrote as ``.npz``; larger kernels are refused from the header."""
    with reading(Path(path), "blur"):
        _check_headers(path, max_side)
        with np.load(path, allow_pickle=False) as stored:
            if _KEY not in stored or stored[_KEY] != _FORMAT:
                raise InputError(
                    "this is not a blur that this version of deblur saves; "
                    "save one array as .npy instead"
                )
            parts, weights = (torch.from_numpy(stored[name]) for name in ("kernels", "weights"))
            height, width = stored["shape"].tolist()
        return VaryingBlur([kernels.normalised(part) for part in parts], weights, (height, width))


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


def write_blur(file: BinaryIO, blur: VaryingBlur) -> None:
    """With every digit."""
    parts = {name: getattr(blur, name).cpu().numpy() for name in ("kernels", "weights")}
    stored: dict[str, Any] = parts | {"shape": np.array(blur.shape), _KEY: np.array(_FORMAT)}
    np.savez_compressed(file, **stored)
