"""Blur kernels, or point spread functions (PSFs), centred at index ``size // 2``."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError, require_between
from deblur.ground.limits import MAX_KERNEL_SIDE, MOST_PLANES, require_kernel_within

KernelLike = Tensor | ArrayLike | str
_J1_ZERO = 3.8317059702  # The first positive zero of the Bessel function J₁.
_FAINT = 1e-3  # Of a kernel's peak.
EXAMPLES = "gaussian:sigma=2,size=9, motion:length=15,angle=30, disk:radius=4, box:size=5"


def gaussian(sigma: float, size: float | None = None, sigma_z: float | None = None) -> Tensor:
    """A Gaussian of standard deviation `sigma`, by default cut off at three of them.

    With `sigma_z`, in planes, it is 3-D.
    """
    require_between("sigma", sigma, 0)
    side = _side(2 * math.ceil(3 * sigma) + 1 if size is None else size)
    profile = torch.softmax(-0.5 * (_offsets(side) / max(sigma, 1e-3)) ** 2, 0)
    plane = torch.outer(profile, profile)
    if sigma_z is None:
        return _unit_sum(plane)
    depths = _offsets(2 * math.ceil(3 * require_between("sigma_z", sigma_z, 0)) + 1)
    return _unit_sum(
        torch.softmax(-0.5 * (depths / max(sigma_z, 1e-3)) ** 2, 0)[:, None, None] * plane
    )


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Steady motion over `length` pixels, `angle` degrees anticlockwise from the horizontal."""
    require_between("length", length, 1, allow_low=True)
    require_between("angle", angle, -math.inf)
    offsets = _offsets(_side(2 * math.ceil((length - 1) / 2) + 1))
    right, up = offsets[None, :], -offsets[:, None]
    cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    along, across = right * cosine + up * sine, up * cosine - right * sine
    coverage = ((length + 1) / 2 - along.abs()).clamp(0, 1) * (1 - across.abs()).clamp(0, 1)
    return _unit_sum(coverage.where(coverage > 1e-12, 0))


def disk(radius: float) -> Tensor:
    """Defocus: a disk whose rim pixels are weighted by how far inside they lie."""
    require_between("radius", radius, 0)
    offsets = _offsets(_side(2 * math.ceil(radius - 0.5) + 1))
    return _unit_sum((radius + 0.5 - torch.hypot(offsets[:, None], offsets[None, :])).clamp(0, 1))


def box(size: float) -> Tensor:
    """The mean over a square."""
    return _unit_sum(torch.ones(_side(size), _side(size), device="cpu"))


def moffat(fwhm: float, beta: float = 2.5, size: float | None = None) -> Tensor:
    """Moffat's seeing profile (1 + r²/γ²)^−β, by default on a square of six times `fwhm`.

    fwhm = 2γ√(2^(1/β) − 1), as astropy's `Moffat2D` gives it.
    """
    require_between("fwhm", fwhm, 0)
    require_between("beta", beta, 1)
    radius = _radius(2 * math.ceil(3 * fwhm) + 1 if size is None else size)
    return _unit_sum((1 + (2 ** (1 / beta) - 1) * (2 * radius / fwhm) ** 2) ** -beta)


def airy(radius: float, size: float | None = None) -> Tensor:
    """The Airy pattern (2J₁(v)/v)², as astropy's `AiryDisk2D` gives it.

    `radius` is that of the first dark ring. By default the kernel reaches five radii.
    """
    require_between("radius", radius, 0)
    phase = _radius(2 * math.ceil(5 * radius) + 1 if size is None else size) * _J1_ZERO / radius
    return _unit_sum((2 * torch.special.bessel_j1(phase) / phase).nan_to_num(1).square())


FAMILIES: dict[str, Callable[..., Tensor]] = {
    family.__name__: family for family in (gaussian, motion, disk, box, moffat, airy)
}


def is_spec(text: str) -> bool:
    """Whether `text` names a family of kernels, as opposed to a file."""
    return text.partition(":")[0].strip().lower() in FAMILIES


def read_spec(spec: str) -> tuple[Callable[..., Tensor], dict[str, float]]:
    """The family that a text such as ``"disk:radius=4"`` names, and its arguments."""
    if not is_spec(spec):
        raise InputError(
            f"unknown kernel {spec!r}; use one of {EXAMPLES}, or read a file with load_kernel"
        )
    name, _, settings = spec.partition(":")
    family = FAMILIES[name.strip().lower()]
    signature = inspect.signature(family)
    try:
        pairs = [setting.split("=") for setting in settings.split(",")]
        arguments = {key.strip(): float(value) for key, value in pairs}
        signature.bind(**arguments)
    except (TypeError, ValueError):
        form = ",".join(f"{parameter}=NUMBER" for parameter in signature.parameters)
        raise InputError(f"cannot read kernel {spec!r}; write {family.__name__}:{form}") from None
    return family, arguments


def parse_spec(spec: str, max_side: int = MAX_KERNEL_SIDE) -> Tensor:
    """The kernel that such a text describes."""
    family, arguments = read_spec(spec)
    spans = {"length": 1, "radius": 10 if family is airy else 2, "sigma": 6, "fwhm": 6}
    sides = {"size": 1} if "size" in arguments else spans
    side = max(sides.get(key, 0) * arguments[key] for key in arguments)
    planes = 6 * arguments.get("sigma_z", 0)
    require_kernel_within(
        max(side, planes, side * math.sqrt(max(0, planes) / MOST_PLANES)), max_side
    )
    return family(**arguments)


def as_kernel(kernel: KernelLike, dims: tuple[int, ...] = (2,)) -> Tensor:
    """A checked floating-point tensor of one of so many dimensions, with its scale left alone."""
    kernel = parse_spec(kernel) if isinstance(kernel, str) else kernel
    values = kernel if isinstance(kernel, Tensor) else _from_array(kernel)
    if values.ndim not in dims or not values.numel() or values.is_complex():
        kinds = " or ".join(f"{n}-D" for n in dims)
        raise InputError(
            f"a kernel must be a real {kinds} array, not of shape {tuple(values.shape)}"
        )
    if not values.isfinite().all():
        raise InputError("the kernel holds NaN or infinite values; replace them with zero")
    if not values.any():
        raise InputError("the kernel is all zero; it should be the image of a point of light")
    return values if values.is_floating_point() else values.to(torch.get_default_dtype())


def normalised(kernel: KernelLike, dims: tuple[int, ...] = (2,)) -> Tensor:
    """`kernel` scaled to sum to 1, as float64 on the CPU."""
    values = as_kernel(kernel, dims).detach().cpu().double()
    values = values / values.abs().max()
    if values.sum() < 0.05 * values.abs().sum():
        raise InputError(
            "the kernel's negative values cancel or outweigh its positive ones; "
            "it should be the image of a point of light"
        )
    return values / values.sum()


def is_point(kernel: Tensor) -> bool:
    """Whether a kernel is a centred delta, and so blurs nothing."""
    return int(kernel.count_nonzero()) == 1 and bool(kernel[tuple(n // 2 for n in kernel.shape)])


def centred(kernel: Tensor, *shape: int) -> Tensor:
    """`kernel` padded, or cut, to another shape with its centre kept."""
    sides = list(zip(kernel.shape, shape, strict=True))[::-1]
    ends = [(new // 2 - old // 2, (new + 1) // 2 - (old + 1) // 2) for old, new in sides]
    return pad(kernel, [width for pair in ends for width in pair])


def trimmed(kernel: Tensor) -> Tensor:
    """Without its border of zeros, as far as that keeps the centre."""
    places = kernel.nonzero().T
    reaches = [
        int((p - side // 2).abs().max()) for p, side in zip(places, kernel.shape, strict=True)
    ]
    return centred(kernel, *(min(2 * r + 1, n) for r, n in zip(reaches, kernel.shape, strict=True)))


def core_sides(kernel: Tensor) -> list[int]:
    """Those of the centred box that holds all but its faint wings."""
    return list(trimmed(kernel * (kernel > _FAINT * kernel.max())).shape)


def half_maximum_width(kernel: Tensor) -> float:
    """The diameter of a disk as large as its bright part, seen from above."""
    is_bright = (kernel > kernel.max() / 2).reshape(-1, *kernel.shape[-2:]).any(0)
    return 2 * math.sqrt(int(is_bright.sum()) / math.pi)


@without_autocast()
def moments(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The centre of mass, as a row and column from the middle, and the covariance about it."""
    axes = [torch.arange(side, device="cpu") - side // 2 for side in kernel.shape]
    places = torch.cartesian_prod(*axes).to(kernel.dtype)
    centre = kernel.flatten() @ places
    return centre, (places - centre).T * kernel.flatten() @ (places - centre)


def widths(kernel: Tensor) -> tuple[float, float]:
    """The standard deviations along the narrowest and the widest direction."""
    narrow, wide = torch.linalg.eigvalsh(moments(kernel)[1]).clamp_min(0).sqrt().tolist()
    return narrow, wide


@without_autocast()
def rescaled(kernel: Tensor, scale: float) -> Tensor:
    """The same blur at `scale` times the size, at most 1, by cubic interpolation."""
    if scale == 1:
        return kernel
    blends = []
    for side in kernel.shape:
        places = scale * (torch.arange(side, device=kernel.device) - side // 2).to(kernel.dtype)
        reach = math.ceil(scale * (side // 2)) + 1
        gap = (torch.arange(-reach, reach + 1, device=kernel.device)[:, None] - places).abs()
        near, far = 1 + gap**2 * (1.5 * gap - 2.5), -0.5 * (gap - 1) * (gap - 2) ** 2
        blends.append(torch.where(gap < 1, near, far * (gap < 2)))
    return blends[0] @ kernel @ blends[1].T


def require_fit(kernel: Tensor, shape: Sequence[int]) -> None:
    """Refuse a kernel that is longer than the image along any axis."""
    if any(side > length for side, length in zip(kernel.shape, shape, strict=True)):
        sizes = ("×".join(map(str, each)) for each in (kernel.shape, shape))
        raise InputError(
            "the kernel ({}) is larger than the image ({}); use a smaller kernel".format(*sizes)
        )


def _from_array(kernel: Any) -> Tensor:
    try:
        array = np.asarray(kernel)
    except ValueError:
        raise InputError("the kernel's rows differ in length") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"a kernel must hold real numbers, not {array.dtype}")
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def _side(size: float) -> int:
    if not (size >= 1 and float(size).is_integer()):
        raise InputError(f"a kernel's size must be a positive whole number, not {size:g}")
    return int(size)


def _radius(size: float) -> Tensor:
    offsets = _offsets(_side(size))
    return torch.hypot(offsets[:, None], offsets)


def _offsets(side: int) -> Tensor:
    return torch.arange(side, dtype=torch.float64, device="cpu") - (side - 1) / 2


def _unit_sum(weights: Tensor) -> Tensor:
    return (weights / weights.sum()).to(torch.get_default_dtype())
