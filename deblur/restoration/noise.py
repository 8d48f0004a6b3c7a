"""Estimate the noise from the frequencies that the blur has emptied.

Whatever lies there is not the scene: it is sensor noise, compression, or error in the kernel.
Sensor noise is white, and shows where the least signal is expected. The other two gather at
middle frequencies, and show as power that remains where the kernel's response dips.
"""

import math
from itertools import pairwise, product

import torch
from torch import Tensor

from deblur.restoration.levels import Levels
from deblur.restoration.raster import Raster
from deblur.restoration.spectrum import Spectrum

_PATCH, _PATCHES_PER_SIDE = 256, 4
_QUIET_SHARE = 0.1
_RINGS = (0.06, 0.085, 0.12, 0.17, 0.24, 0.34, 0.48)  # In cycles per pixel.
_MEDIAN_PER_DEVIATION = 0.6745
_PLAINLY_WHITE = 1.5
_LEAST_RING = 40
_CONFIDENCE = 1.5  # Standard errors by which an excess over white noise must stand out.
_LARGEST_KERNEL_ERROR = 0.1
_LOWER_RINGS = 4
_EXCESS_WEIGHT = 6.0  # Error at middle frequencies does more harm than white noise of its energy.
_DOUBTFUL_LIMIT = 0.007  # As a share of the image's range.


def estimate_noise(raster: Raster, levels: Levels, kernel: Tensor) -> float:
    """The deviation of the white noise that would do the same harm, on a full scale of 1."""
    if not levels.span:
        return 0.0
    patches = _patches(raster, levels, max(_PATCH, 3 * max(kernel.shape)))
    rounding = 1 / (raster.full_scale * math.sqrt(12)) if raster.is_integer else 0.0
    noise = noise_in(Spectrum(patches), kernel, _ceiling(patches))
    return max(rounding, levels.span * noise)


def noise_in(measured: Spectrum, kernel: Tensor, ceiling: float = math.inf) -> float:
    """`estimate_noise`, given the image's spectrum and the most that its white part can be."""
    spectrum, radius, response = measured.power, measured.radius, measured.response(kernel)
    signal = (response / radius.square()).flatten()
    quiet = signal <= signal.kthvalue(math.ceil(_QUIET_SHARE * len(signal))).values
    white = min(float(spectrum.flatten()[quiet].mean()), ceiling**2)
    excesses, total = [], 0.0
    for inner, outer in pairwise(_RINGS):
        ring = (radius >= inner) & (radius < outer)
        excess = 0.0
        if (count := int(ring.sum())) >= _LEAST_RING:
            expected = response[ring] * (inner / radius[ring]) ** 2.5
            excess = _excess(spectrum[ring].double(), expected.double(), white)
        excesses.append(excess)
        total += excess * count / ring.numel()
    # Stripes in the scene can pass for error in a ring or two, but not in all the lower ones.
    certain = min(excesses[:_LOWER_RINGS])
    allowance = max(min(_EXCESS_WEIGHT * total, _DOUBTFUL_LIMIT**2), _EXCESS_WEIGHT * certain)
    return math.sqrt(white + allowance)


def _ceiling(patches: Tensor) -> float:
    """Twice what the median finest detail suggests, which a few clipped lights cannot inflate."""
    detail = patches.diff(dim=-1).diff(dim=-2)[:, ::2, ::2].abs().flatten().cpu() / 2
    detail = detail[detail > 0]  # Exactly flat areas are clipped or synthetic.
    deviation = float(detail.median()) / _MEDIAN_PER_DEVIATION if len(detail) else 0.0
    return math.hypot(2 * deviation, _DOUBTFUL_LIMIT)


def _patches(raster: Raster, levels: Levels, side: int) -> Tensor:
    """Planes from across the image, of about unit range, less those that are mostly clipped."""
    places = []
    for axis in raster.whole:
        count = min(_PATCHES_PER_SIDE, max(1, round(len(axis) / side)))
        length = len(axis) if count == 1 else min(side, len(axis))
        starts = [(len(axis) - length) * n // max(1, count - 1) for n in range(count)]
        places.append([axis[start : start + length] for start in starts])
    patches = torch.stack([raster.read(window) for window in product(places[0], places[1])])
    if (clipped := levels.clipped(patches)) is not None:
        share = clipped.flatten(1).float().mean(1)
        patches = patches[share <= share.median().clamp_min(0.2)]
    patches = ((patches - levels.black) / levels.span).float()
    # Cameras and JPEG correlate the channels' noise, and it is the luminance's that matters.
    return patches.sum(1) / math.sqrt(3) if patches.shape[1] == 3 else patches.flatten(0, 1)


def _excess(observed: Tensor, expected: Tensor, white: float) -> float:
    """Fit observed ≈ scene·expected + floor, and return the floor's sure excess over `white`."""
    if observed[expected <= expected.median()].mean() <= _PLAINLY_WHITE * white:
        return 0.0
    unit, typical = float(observed.mean()), float(expected.mean())
    observed, design = observed / unit, torch.stack((expected / typical, torch.ones_like(expected)))
    fitted = design.mean(0)
    for _ in range(5):  # Reweighted, as a periodogram's scatter is proportional to its value.
        weighted = design / fitted.square()
        covariance = torch.linalg.pinv(weighted @ design.T, hermitian=True)
        coefficients = (covariance @ (weighted @ observed)).clamp_min(1e-6)
        fitted = coefficients @ design
    # The taper leaves about one independent value in four.
    variance = 4 * (observed / fitted - 1).square().mean() * covariance[1, 1]
    scene, floor = coefficients.tolist()
    floor = min(
        floor - _CONFIDENCE * math.sqrt(variance), _LARGEST_KERNEL_ERROR**2 * scene / typical
    )
    return max(0.0, floor * unit - white)
