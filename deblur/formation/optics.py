"""A microscope's PSF by the scalar Debye integral. Lengths are in nanometres.

h(r, z) = |∫ √cos θ · J₀(kr sin θ) · exp(iφ) · sin θ dθ|² over the aperture, with k = 2πn/λ and
φ = kz cos θ. A source at depth d in a sample of another index nₛ adds Gibson and Lanni's (1992)
path, −d·√(nₛ² − n² sin² θ). A confocal's PSF is the excitation's h times the emission's h convolved
with the pinhole; a light sheet's is h times the sheet's Gaussian profile.
"""

import math
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.ground.errors import InputError, require_between
from deblur.ground.notices import Kind, Notice

Values = NDArray[np.floating]

EXAMPLE = "widefield:na=1.45,wavelength=461,index=1.512,pixel=130,step=300"
_NEEDED = ("na", "wavelength", "index")
_NANOMETRES = {"wavelength": (100, 5000), "excitation": (100, 5000), "pixel": (2,), "step": (2,)}
_SUBPIXELS, _MOST_VOXELS, _RADII_PER_RING = 3, 1e7, 40
_LEAST_ANGLES, _ANGLES_PER_RADIAN = 256, 1.5  # The latter is of the phase across the aperture.
_EXCITATION_RATIO = 0.93  # The default excitation wavelength over the emission's.
_UNSTATED_DEPTH = {"widefield": 8, "confocal": 3, "lightsheet": 8}  # Axial widths, with no stack.
_CONFOCAL_DEPTH, _SHEET_DEPTH = (
    8,
    2,
)  # In axial widths, and in thicknesses: beyond, no light is left.
_FOCUS_TRIALS = 401
_RINGS, _WIDEST = 6, 129  # Airy radii at least, and pixels at most.
# Samples that are so many widths of the PSF apart, or this share of one, have a wrong unit.
_COARSEST, _FINEST = 20, 0.005


@dataclass(frozen=True)
class Optics:
    """An objective with no aberration of its own, whose immersion has the refractive `index`.

    Attributes
    ----------
    wavelength, excitation
        Of the emission; and of a confocal's laser, by default 7% shorter.
    pinhole
        A confocal's, in Airy units.
    pixel, step
        The distances between pixels and between planes, if the image does not state them.
    sample, depth
        The sample's refractive index, and how far beyond the coverslip it is imaged. The depth is
        negative if the stack's planes run towards the coverslip.
    sheet
        A light sheet's full thickness at half maximum.
    """

    kind: str
    na: float
    wavelength: float
    index: float
    excitation: float | None = None
    pinhole: float = 1.0
    pixel: float | None = None
    step: float | None = None
    sample: float | None = None
    depth: float | None = None
    sheet: float | None = None

    def __post_init__(self) -> None:
        require_between("index", self.index, 1, 3, allow_low=True)
        if self.na >= self.index:
            raise InputError(
                f"na must be below the immersion's index, {self.index:g}, not {self.na:g}; "
                "air's is 1, water's 1.33 and oil's 1.515"
            )
        require_between("na", self.na, 0.01)
        require_between("pinhole", self.pinhole, 0, 20)
        for name, limits in _NANOMETRES.items():
            if (length := getattr(self, name)) is not None:
                require_between(f"{name}, in nanometres,", length, *limits)
        if (self.sample is None) != (self.depth is None):
            raise InputError("give both the sample's index as sample= and its depth= in nanometres")
        if self.sample is not None and self.depth is not None:
            require_between("sample", self.sample, 1, 3, allow_low=True)
            require_between("depth, in nanometres,", abs(self.depth), 0, 1e6, allow_low=True)
        if self.kind == "lightsheet":
            require_between("sheet, its thickness in nanometres,", self.sheet or 0, 100, 1e6)

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        """None for any other kind of kernel."""
        kind, _, settings = spec.partition(":")
        if (kind := kind.strip().lower()) not in _UNSTATED_DEPTH:
            return None
        try:
            pairs = [setting.split("=") for setting in settings.split(",") if setting]
            numbers = {key.strip().lower(): float(value) for key, value in pairs}
        except ValueError:
            raise InputError(f"cannot read kernel {spec!r}; write it as {EXAMPLE}") from None
        known = [
            each.name for each in fields(cls)[1:] if each.name != "sheet" or kind == "lightsheet"
        ]
        if unknown := [key for key in numbers if key not in known]:
            raise InputError(f"{kind} has no setting {unknown[0]!r}; it takes {', '.join(known)}")
        needed = _NEEDED + ("sheet",) * (kind == "lightsheet")
        if missing := [f"{key}=" for key in needed if key not in numbers]:
            raise InputError(f"the kernel lacks {', '.join(missing)}; write it as {EXAMPLE}")
        return cls(kind, **numbers)

    def psf(
        self,
        pixel: float,
        step: float | None = None,
        stack: tuple[int, ...] | None = None,
        aspect: float = 1.0,
    ) -> Tensor:
        """``(Z, H, W)``, as deep as a `stack` of that shape needs; with no `step`, the focal plane.

        Its brightest plane is the middle one. A pixel is `aspect` times as high as it is wide.
        """
        return _computed(self, pixel, step, stack, aspect).clone()

    @property
    def airy_radius(self) -> float:
        """That of the first dark ring."""
        return 0.61 * self.wavelength / self.na

    @property
    def aperture(self) -> float:
        """The half angle of the cone of light, in the immersion."""
        return math.asin(self.na / self.index)

    @property
    def axial_width(self) -> float:
        """At half maximum, with no aberration."""
        return 0.88 * self.wavelength / (self.index * (1 - math.cos(self.aperture)))

    def intensity(self, wavelength: float, radii: Values, depths: Values) -> Values:
        """h at each of `depths` from the nominal focus, which is the coverslip, and each radius."""
        from scipy.special import j0

        wavenumber, source = 2 * math.pi / wavelength, self.depth or 0
        extent = np.abs(depths).max() + radii.max() + abs(source)
        count = max(_LEAST_ANGLES, round(_ANGLES_PER_RADIAN * wavenumber * self.na * extent))
        angles = (np.arange(count) + 0.5) / count * self.aperture
        across, along = self.index * np.sin(angles), self.index * np.cos(angles)
        # Beyond the critical angle the root is imaginary, and the ray dies away.
        inside = np.sqrt((self.sample or self.index) ** 2 - across**2 + 0j)
        path = abs(source) * inside - math.copysign(1, source) * depths[:, None] * along
        rays = np.sqrt(np.cos(angles)) * np.sin(angles) * np.exp(1j * wavenumber * path) / count
        rings = j0(wavenumber * across[:, None] * radii)
        return np.asarray(np.square(rays.real @ rings) + np.square(rays.imag @ rings))

    def focus(self) -> float:
        """Where the source is brightest: at about its depth times the indices' ratio."""
        if not (self.depth and self.sample):
            return 0.0
        found, reach = self.depth * self.index / self.sample, abs(self.depth) / 2 + self.axial_width
        while reach > self.axial_width / 10:
            depths = np.linspace(found - reach, found + reach, _FOCUS_TRIALS)
            found = float(depths[self.intensity(self.wavelength, np.zeros(1), depths).argmax()])
            reach /= _FOCUS_TRIALS / 20
        return found


@lru_cache(maxsize=4)
def _computed(
    optics: Optics, pixel: float, step: float | None, stack: tuple[int, ...] | None, aspect: float
) -> Tensor:
    sizes = (pixel * aspect, pixel)
    _require_plausible(optics, sizes, step)
    deep = _planes_each_way(optics, step, stack)
    cone = deep * (step or 0) * math.tan(optics.aperture) * (optics.kind != "confocal")
    cone /= 1 if stack else 2
    reaches = [
        max(
            math.ceil(_RINGS * optics.airy_radius / size), min(_WIDEST // 2, math.ceil(cone / size))
        )
        for size in sizes
    ]
    sides = [2 * reach + 1 for reach in reaches]
    deep = min(deep, max(0, int(_MOST_VOXELS / math.prod(sides) - 1) // 2))
    down, along = (
        (np.arange(side * _SUBPIXELS) - side * _SUBPIXELS // 2) * size / _SUBPIXELS
        for side, size in zip(sides, sizes, strict=True)
    )
    radius, offsets = np.hypot(down[:, None], along), np.arange(-deep, deep + 1) * (step or 0.0)
    count = min(4 * max(radius.shape), round(_RADII_PER_RING * radius.max() / optics.airy_radius))
    radii, depths = np.linspace(0, radius.max(), count), optics.focus() + offsets
    profiles = optics.intensity(optics.wavelength, radii, depths)
    if optics.kind == "confocal":
        planes = _confocal(optics, profiles, radii, depths, radius, pixel)
    else:
        planes = _integrated(profiles, radius / radii[1])
    if optics.sheet is not None:
        planes *= np.exp2(-4 * (offsets / optics.sheet) ** 2)[:, None, None]
    psf = torch.from_numpy(planes if step else planes[0])
    return psf / psf.sum()


def _require_plausible(optics: Optics, sizes: tuple[float, float], step: float | None) -> None:
    shares = [size / optics.airy_radius for size in sizes] + [
        (step or optics.axial_width) / optics.axial_width
    ]
    if not all(_FINEST < share < _COARSEST for share in shares):
        size = "×".join(f"{x:.4g}" for x in (step, *sizes) if x)
        raise InputError(Notice(Kind.IMPLAUSIBLE_VOXEL, size=size))


def _planes_each_way(optics: Optics, step: float | None, stack: tuple[int, ...] | None) -> int:
    """Every plane of a widefield PSF holds the same light, so it reaches through all the stack."""
    if step is None:
        return 0
    reach = _UNSTATED_DEPTH[optics.kind] * optics.axial_width if stack is None else stack[0] * step
    if optics.kind == "confocal":
        reach = min(reach, _CONFOCAL_DEPTH * optics.axial_width)
    reach = min(reach, _SHEET_DEPTH * (optics.sheet or math.inf))
    return min(math.ceil(reach / step), stack[0] - 1 if stack else 2**20)


def _integrated(profiles: Values, places: Values) -> Values:
    """Radial profiles over each pixel, whose subpixels lie at these fractional `places` of them."""
    from scipy import sparse

    rows, columns = np.indices(places.shape) // _SUBPIXELS
    shape = rows.max() + 1, columns.max() + 1
    pixels, low = (
        (rows * shape[1] + columns).ravel(),
        places.astype(int).clip(None, profiles.shape[1] - 2).ravel(),
    )
    share = places.ravel() - low
    entries = (
        np.concatenate((1 - share, share)),
        (np.tile(pixels, 2), np.concatenate((low, low + 1))),
    )
    return np.ascontiguousarray(
        (sparse.csr_array(entries, (math.prod(shape), profiles.shape[1])) @ profiles.T).T
    ).reshape(-1, *shape)


def _confocal(
    optics: Optics, profiles: Values, radii: Values, depths: Values, radius: Values, pixel: float
) -> Values:
    from scipy.signal import fftconvolve  # Slow to import, and seldom wanted.

    lasers = optics.intensity(
        optics.excitation or _EXCITATION_RATIO * optics.wavelength, radii, depths
    )
    pinhole = radius <= max(optics.pinhole * optics.airy_radius, pixel / 100)
    fine = (
        np.interp(radius, radii, laser)
        * fftconvolve(np.interp(radius, radii, emitted), pinhole, "same").clip(0)
        for laser, emitted in zip(lasers, profiles, strict=True)
    )
    return np.stack(
        [x.reshape(len(x) // _SUBPIXELS, _SUBPIXELS, -1, _SUBPIXELS).sum((1, 3)) for x in fine]
    )
