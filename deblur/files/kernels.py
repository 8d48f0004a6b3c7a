"""Kernels from specs and from files, and back to files."""

import math
import os
from pathlib import Path

import numpy as np
from torch import Tensor

from deblur import kernels
from deblur.errors import InputError
from deblur.files import images, matlab
from deblur.files.disk import atomic_write, reading
from deblur.files.kernel_text import parse_table
from deblur.files.page import Page, Samples
from deblur.limits import MAX_KERNEL_SIDE, require_kernel_within

_BYTES_PER_VALUE = 64
_EXACT_SUFFIXES = (".csv", ".txt", ".npy", ".tif", ".tiff")


def load_kernel(source: str | os.PathLike[str], max_side: int = MAX_KERNEL_SIDE) -> Tensor:
    """Build or read a kernel, scaled to sum to 1, as float64 on the CPU.

    Parameters
    ----------
    source
        A spec such as ``"disk:radius=4"``, or the path of an image, ``.npy``, ``.mat`` or text
        file. ``PATH:NAME`` or ``PATH:NUMBER`` picks one kernel from a file that holds several.
    max_side
        Larger kernels are refused before they are read.
    """
    text = os.fspath(source)
    if isinstance(source, str) and kernels.is_spec(text) and not os.path.isfile(text):
        return kernels.normalised(kernels.parse_spec(text, max_side))
    path, choice = locate(text)
    if not os.path.exists(path):
        raise InputError(
            f"the kernel {text!r} is neither a file nor a known kind; "
            f"give a file's path or one of {kernels.EXAMPLES}"
        )
    with reading(path, "kernel"):
        _, shape, load = _choose(_candidates(path, max_side), choice, path)
        require_kernel_within(max(shape), max_side)
        return kernels.normalised(np.atleast_2d(load()))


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


def save_kernel(path: Path, kernel: Tensor) -> None:
    """Write `kernel` with every digit."""
    require_exact_format(path)
    values = kernel.cpu().double().numpy()
    if path.suffix.lower() in images.BY_SUFFIX:
        images.write_pages(path, [Page.of(values)])
        return
    with atomic_write(path) as file:
        file.write("".join(",".join(map(repr, row)) + "\n" for row in values.tolist()).encode())


def _candidates(path: Path, max_side: int) -> list[matlab.Variable]:
    if path.suffix.lower() == ".mat":
        arrays = [variable for variable in matlab.variables(path) if math.prod(variable[1]) > 1]
        return [variable for variable in arrays if min(variable[1]) > 1] or arrays
    kind = images.recognise(path)
    if kind is not None and kind.name == "NumPy":
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        array = array.squeeze() if array.ndim > 2 else array
        return _listed(list(array) if array.ndim == 3 else [array])
    if kind is not None:
        pages = images.decode(path, lambda _, *sides: require_kernel_within(max(sides), max_side))
        return _listed([_brightness(page) for page in pages])
    if path.stat().st_size > _BYTES_PER_VALUE * max_side**2 + 2**16:
        raise InputError("it is too large for a kernel; raise the limit with --max-kernel-size")
    return _listed([np.array(parse_table(path.read_bytes()))])


def _listed(arrays: list[Samples]) -> list[matlab.Variable]:
    return [(str(n), array.shape or (1,), array.view) for n, array in enumerate(arrays, 1)]


def _brightness(page: Page) -> Samples:
    brightness = page.pixels.mean(2, dtype=np.float64)
    return np.asarray(brightness if page.alpha is None else brightness * page.alpha)


def _choose(candidates: list[matlab.Variable], choice: str, path: Path) -> matlab.Variable:
    if not candidates:
        raise InputError("it holds no numeric array")
    if len(candidates) == 1 and not choice:
        return candidates[0]
    for number, candidate in enumerate(candidates, 1):
        if choice in (candidate[0], str(number)):
            return candidate
    names = ", ".join(name for name, _, _ in candidates[:10])
    missing = f"it has no kernel {choice!r}: " if choice else ""
    raise InputError(
        f"{missing}it holds {len(candidates)} kernels ({names}); "
        f"choose by name or number, as in {path.name}:1"
    )
