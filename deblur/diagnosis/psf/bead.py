"""A PSF as it was recorded: off centre, on a background, and sampled more finely than the image."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.psf.checks import pedestal_share
from deblur.diagnosis.psf.point_sources import centroid, shifted
from deblur.feasibility.kernels import trimmed
from deblur.ground.notices import Kind, Notice

_NOISES, _FAINT_WIDTH = 4.0, 1.5
# A computed PSF's peak may lie a sample from its centre, and must stay there.
_OFF_CENTRE = 1.5
_COMPACT = 0.3  # A spot's bright part is no wider than this share of its frame, unlike a shake's.
# A second spot stands this far above the background, as a share of the first: over an Airy ring's.
_RIVAL = 0.25
_NOTICEABLE_SHIFT = 0.1  # Pixels.
_LEAST_FILL = 0.5  # Of its bounding rectangle, that the bright part of a spot fills.


def cleaned(kernel: Tensor) -> tuple[Tensor, list[Notice]]:
    """The kernel as the image of one point, and what was done to it, if anything."""
    done, share = [], pedestal_share(kernel)
    if share:
        kernel = _without_background(kernel)
        done.append(f"subtracted the pedestal that held {min(share, 0.99):.0%} of its light")
    offset = _offset(kernel) if share or kernel.ndim == 3 else []
    if max(map(abs, offset), default=0) > _OFF_CENTRE:
        kernel = _moved(kernel, offset)
        done.append(f"centred it, from an offset of ({', '.join(f'{n:.1f}' for n in offset)})")
    told = [Notice(Kind.BEAD_CLEANED, done=" and ".join(done))]
    if share and (spots := _spots(kernel)) > 1:
        told.append(Notice(Kind.SEVERAL_BEADS, count=spots))
    return (trimmed(kernel / kernel.sum()), told) if done else (kernel, [])


def exactly_centred(kernel: Tensor) -> Tensor:
    """A recorded spot, with its centroid moved onto index ``size // 2``."""
    if max(map(abs, offset := _centroid_offset(kernel)), default=0) < _NOTICEABLE_SHIFT / 10:
        return kernel
    values = shifted(np.pad(kernel.numpy(), 2), np.negative(offset)).clip(0)
    return torch.from_numpy(values / values.sum())


def shift_warnings(kernel: Tensor) -> list[Notice]:
    """One, if it is a spot whose centroid is off its centre, which moves all that is restored."""
    offset = _centroid_offset(kernel)
    if max(map(abs, offset), default=0) < _NOTICEABLE_SHIFT:
        return []
    moves = ", ".join(f"{-x:+.2f} in {axis}" for x, axis in zip(offset[::-1], "xyz", strict=False))
    return [Notice(Kind.KERNEL_OFF_CENTRE, moves=moves)]


def _centroid_offset(kernel: Tensor) -> list[float]:
    """None if it is no single spot, as a shake or a disk with a hole is not."""
    values = kernel.numpy()
    is_bright = values > values.max() / 2
    (box,) = ndimage.find_objects(is_bright.astype(int))
    if is_bright[box].mean() < _LEAST_FILL ** (values.ndim / 2):
        return []
    middle, sides = np.array([((x.start + x.stop - 1) / 2, x.stop - x.start) for x in box]).T
    return list(centroid(values, middle, sides.clip(2)) - np.array(values.shape) // 2)


def binned(kernel: Tensor, oversampling: float) -> Tensor:
    """At the image's pixels, each of which gathers so many of the kernel's each way."""
    if oversampling == 1:
        return kernel
    blends = []
    for side in kernel.shape[-2:]:
        fine = torch.arange(side, dtype=kernel.dtype, device="cpu") - side // 2
        reach = math.ceil(side / 2 / oversampling - 0.5)
        coarse = oversampling * torch.arange(-reach, reach + 1, device="cpu")[:, None]
        blends.append(((oversampling + 1) / 2 - (fine - coarse).abs()).clamp(0, 1))
    kernel = blends[0] @ kernel @ blends[1].T
    return kernel / kernel.sum()


def _without_background(kernel: Tensor) -> Tensor:
    """Faint parts are smoothed, so that their light survives and their noise does not."""
    values = kernel.numpy()
    rim = np.concatenate([np.take(values, [0, -1], axis).ravel() for axis in (-2, -1)])
    level = float(np.clip(rim, *np.quantile(rim, (0.05, 0.95))).mean())
    noise = float(np.diff(values[..., [0, -1], :]).std()) / math.sqrt(2)
    values = values - level
    is_bright = values > _NOISES * noise
    faint = ndimage.gaussian_filter(values * ~is_bright, _FAINT_WIDTH)
    floor = _NOISES * noise / (2 * math.sqrt(math.pi) * _FAINT_WIDTH) ** (values.ndim / 2)
    labels, _ = ndimage.label(is_bright | (faint > floor))
    peak = ndimage.gaussian_filter(values, 1).argmax()  # A hot pixel may outshine the bead.
    light = np.where(is_bright, values, faint).clip(0) * (labels == labels.flat[peak])
    return torch.from_numpy(light) if light.any() else kernel


def _spots(kernel: Tensor) -> int:
    """Seen along z, where one bead's lobes fall together."""
    smooth = ndimage.gaussian_filter(kernel.numpy(), 1)
    plan = smooth.max(0) if smooth.ndim == 3 else smooth
    return int(ndimage.label(plan > _RIVAL * plan.max(), np.ones((3, 3)))[1])


def _offset(kernel: Tensor) -> list[float]:
    """Of its bright part from its centre; none if that is no spot."""
    smooth = ndimage.gaussian_filter(kernel.numpy(), 0.7)
    bright = (smooth - 0.5 * smooth.max()).clip(0)
    spans = [
        np.ptp(places) / side for places, side in zip(bright.nonzero(), bright.shape, strict=True)
    ]
    centre = ndimage.center_of_mass(bright)
    offset = [float(place) - side // 2 for place, side in zip(centre, bright.shape, strict=True)]
    return offset if max(spans[-2:]) <= _COMPACT else []


def _moved(kernel: Tensor, offset: list[float]) -> Tensor:
    """With nothing cut off; cubic interpolation takes care of the part of a sample."""
    room = [(math.ceil(abs(n)),) * 2 for n in offset]
    values = np.pad(kernel.numpy(), room)
    held = ndimage.shift(1.0 * (values != 0), np.negative(offset), order=1) > 0
    return torch.from_numpy(ndimage.shift(values, np.negative(offset)).clip(0) * held)
