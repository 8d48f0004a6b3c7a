"""Kernels from specs and from files, and back to files."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from deblur.feasibility import kernels
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files import blurs, images, matlab
from deblur.files.disk import reading
from deblur.files.formats import fits
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.files.text.table import as_csv, parse_table
from deblur.formation.optics import EXAMPLE, Optics
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError
from deblur.ground.limits import MAX_KERNEL_SIDE, MOST_PLANES, require_kernel_within, size_in_words
from deblur.ground.notices import Kind, Notice
from deblur.ground.options import Voxel

_BYTES_PER_VALUE = 64
_EXACT_SUFFIXES = (".csv", ".txt", ".npy", ".tif", ".tiff", ".fits", blurs.SUFFIX)


def load_kernel(source: str | os.PathLike[str], max_side: int = MAX_KERNEL_SIDE) -> Tensor:
    """Build or read a kernel, scaled to sum to 1, as float64 on the CPU.

    Parameters
    ----------
    source
        A spec such as ``"disk:radius=4"``, or the path of an image, ``.npy``, ``.mat`` or text
        file. A stack is a 3-D kernel, and a blur that varies gives its central one.
        ``PATH:NAME`` or ``PATH:NUMBER`` picks one kernel, plane or HDU from a file.
    max_side
        Larger kernels are refused before they are read.
    """
    if isinstance(source, str) and (optics := Optics.parse(source)):
        if optics.pixel is None:
            raise InputError(f"with no image, the kernel needs its pixels' size, as in {EXAMPLE}")
        return optics.psf(optics.pixel, optics.step)
    if blurs.is_blur_file(Path(source)):
        return kernels.normalised(blurs.load_blur(source, max_side).central_kernel())
    kernel, *others = load_channels(source, max_side)
    if others:
        raise InputError(f"{source} holds a kernel for each channel; pass its path to restore")
    return kernel


def load_channels(source: str | os.PathLike[str], max_side: int) -> list[Tensor]:
    """Likewise, with one for each channel of a hyperstack."""
    text = os.fspath(source)
    if isinstance(source, str) and kernels.is_spec(text) and not os.path.isfile(text):
        return [kernels.normalised(kernels.parse_spec(text, max_side), (2, 3))]
    path, choice = locate(text)
    if not os.path.exists(path):
        raise InputError(
            f"the kernel {text!r} is neither a file nor a known kind; "
            f"give a file's path or one of {kernels.EXAMPLES}, {EXAMPLE}"
        )
    with reading(path, "kernel"):
        arrays = _arrays(path, choice, max_side)
        flat = (each.squeeze() if each.ndim > 2 else each for each in arrays)
        return [kernels.normalised(np.atleast_2d(each), (2, 3)) for each in flat]


def stated_voxel(path: Path) -> Voxel:
    """Of a kernel's file that `load_channels` has accepted; only a TIFF states one."""
    with reading(path, "kernel"):
        if images.recognise(path) != images.TIFF:
            return None, None
        with closing(images.decode(path, lambda *_: None)) as stack:
            return stack.voxel


def locate(text: str) -> tuple[Path, str]:
    """The file that a kernel's source names, and the choice that follows its last colon."""
    name, _, choice = text.rpartition(":")
    if not os.path.isfile(text) and os.path.isfile(name):
        return Path(name), choice
    return Path(text), ""


def require_exact_format(path: Path) -> None:
    """Refuse a name under which a kernel would not read back exactly."""
    if path.suffix.lower() not in _EXACT_SUFFIXES:
        raise InputError(
            f"{path.name} would round the kernel; end the name in {', '.join(_EXACT_SUFFIXES)}"
        )


def write_kernel(
    file: BinaryIO,
    path: Path,
    kernel: Tensor,
    field: VaryingBlur | RegionalBlur | None = None,
    is_estimate: bool = False,
    voxel: Voxel = (None, None),
) -> list[str]:
    """In the format of `path`; returns a warning if that cannot hold a `field`.

    A 3-D TIFF states its `voxel`, so that it is not given later to a stack with another.
    """
    values, suffix = kernel.cpu().double().numpy(), path.suffix.lower()
    if suffix in images.BY_SUFFIX:
        kind, planes = images.format_for(path), values.reshape(-1, *values.shape[-2:])
        stack = Stack.of([Page.of(each) for each in planes])
        if kind.is_tiff and kernel.ndim == 3 and any(voxel):
            kind, stack = images.OME_TIFF, replace(stack, voxel=voxel)
        images.encode(file, kind, stack)
    elif kernel.ndim == 3:
        raise InputError(f"{path.name} cannot hold a 3-D kernel; end the name in .tif or .npy")
    elif suffix == blurs.SUFFIX:
        blur = field or VaryingBlur([kernel], [[[1]]], (len(values), values.shape[1]))
        blurs.write_blur(file, blur, is_estimate)
        return []
    else:
        file.write(as_csv(values.tolist()).encode())
    lost = f"the blur varies, and {path.name} holds only its central kernel; a .npz holds it all"
    return [] if field is None else [lost]


def _arrays(path: Path, choice: str, max_side: int) -> list[Samples]:
    def check(pages: int, height: int, width: int, channels: int = 1) -> None:
        require_kernel_within(max(height, width), max_side)
        volume = math.sqrt(pages * height * width * max(1, channels / 4) / MOST_PLANES)
        if max(volume, pages / 4) > max_side:
            size = size_in_words(pages, height, width, channels)
            raise InputError(Notice(Kind.KERNEL_TOO_DEEP, size=size, limit=max_side))

    if path.suffix.lower() == ".mat":
        arrays = [variable for variable in matlab.variables(path) if math.prod(variable[1]) > 1]
        _, shape, load = _choose([v for v in arrays if min(v[1]) > 1] or arrays, choice, path)
        check(math.prod(shape[2:]), *shape[:2])
        return [np.moveaxis(array, 2, 0) if (array := load()).ndim == 3 else array]
    kind = images.recognise(path)
    if kind is None:
        if path.stat().st_size > _BYTES_PER_VALUE * max_side**2 + 2**16:
            raise InputError(Notice(Kind.KERNEL_FILE_TOO_LARGE))
        table = np.array(parse_table(path.read_bytes()))
        check(1, *table.shape)
        return [_pick([table], choice, path)]
    if kind.name == "NumPy":
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        array = np.atleast_2d(array.squeeze() if array.ndim > 2 else array)
        check(math.prod(array.shape[:-2]), *array.shape[-2:])
        if choice:
            return [_pick(list(array) if array.ndim == 3 else [array], choice, path)]
        if array.ndim == 3 and array.shape[2] <= 4 < array.shape[0]:
            raise InputError(f"{array.shape} could be planes or channels; save one 2-D array")
        return [array]
    if kind.name == "FITS":
        if not choice and len(names := fits.image_names(path, check)) > 1:
            raise _several(path, list(map(str, names)), min(names))
        stack, choice = fits.read(path, check, choice or None), ""
    else:
        stack = images.decode(path, check)
    with closing(stack):
        planes = [_brightness(page) for page in stack]
    if choice or len({plane.shape for plane in planes}) > 1:
        return [_pick(planes, choice, path)]
    if len({place.moment for place in stack.places}) > 1:
        raise InputError("it holds kernels for several times or places; save one")
    return [np.stack([planes[n] for n in pages]) for pages in stack.volumes().values()]


def _pick(arrays: list[Samples], choice: str, path: Path) -> Samples:
    listed = [(str(n), each.shape, partial(np.array, each)) for n, each in enumerate(arrays, 1)]
    return _choose(listed, choice, path)[2]()


def _brightness(page: Page) -> Samples:
    brightness = page.pixels.mean(2, dtype=np.float64)
    return np.asarray(brightness if page.alpha is None else brightness * page.alpha)


def _choose(candidates: Sequence[matlab.Variable], choice: str, path: Path) -> matlab.Variable:
    if not candidates:
        raise InputError("it holds no numeric array")
    if len(candidates) == 1 and not choice:
        return candidates[0]
    for number, candidate in enumerate(candidates, 1):
        if choice in (candidate[0], str(number)):
            return candidate
    missing = f"it has no kernel {choice!r}: " if choice else ""
    raise _several(path, [name for name, _, _ in candidates], 1, missing)


def _several(path: Path, names: list[str], first: int, missing: str = "") -> InputError:
    facts = {"count": len(names), "listed": ", ".join(names[:10]), "first": first, "names": names}
    return InputError(Notice(Kind.SEVERAL_KERNELS, "", missing=missing, name=path.name, **facts))
