"""Random kernels of the kinds that cameras and microscopes produce."""

import math

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import affine_transform, gaussian_filter
from torch import Tensor
from torch.nn.functional import pad

from deblur.diagnosis.blind import support
from deblur.feasibility import kernels

_SHARP_SHARE, _LINE_SHARE, _THICK_SHARE, _LONG_SHARE, _LENS_SHARE = 0.08, 0.06, 0.45, 0.35, 0.08


def random_kernel(random: Generator, side: int) -> Tensor:
    """A kernel that sums to 1, on a square of odd `side`."""
    kind = random.random()
    if kind < 0.58:
        kernel = shake(random, side)
    elif kind < 0.76:
        kernel = _soft(random, side)
    elif kind < 0.9:  # Larger disks are restored at a reduced scale.
        kernel = kernels.disk(random.uniform(0.5, min(side / 4, 12)))
    elif kind < 0.98:
        kernel = kernels.motion(random.uniform(2, side - 2), random.uniform(0, 180))
    else:
        kernel = kernels.box(2 * int(random.integers(0, 5)) + 1)
    return (kernels.centred(kernel, side, side) / kernel.sum()).float()


def any_blur(random: Generator, frame: int) -> Tensor:
    """Any blur that fits the frame, often softened by a lens; or none."""
    if random.random() < _SHARP_SHARE:
        return support.point(3)
    # Small blurs are easy to score, so the widest of a few is taken.
    drawn = [random_kernel(random, frame) for _ in range(random.integers(1, 5))]
    kernel = max(drawn, key=length_of)
    if random.random() < _LONG_SHARE:
        kernel = max((shake(random, frame) for _ in range(4)), key=length_of).float()
        kernel /= kernel.sum()
    if random.random() < _LENS_SHARE:
        kernel = lens(random, random.uniform(1, frame / 4))
    if random.random() < _LINE_SHARE:
        kernel = kernels.motion(random.uniform(4, frame - 4), random.uniform(0, 180)).float()
    if random.random() < _THICK_SHARE:
        kernel = torch.from_numpy(gaussian_filter(kernel.numpy(), random.uniform(0.4, 1.4)))
    return support.reframed(kernel * (kernel > 1e-3 * kernel.max()), 0, frame)


def mismeasured(random: Generator, kernel: Tensor) -> Tensor:
    """Simulate kernel error by a random scale, rotation, multiplicative noise and halo."""
    values = kernel.numpy()
    if random.random() < 0.55:
        similarity = np.exp(random.normal(0.02, 0.13) + 1j * random.normal(0, 0.04))
        matrix = np.array([[similarity.real, -similarity.imag], [similarity.imag, similarity.real]])
        centre = np.full(2, len(values) // 2)
        values = affine_transform(values, matrix, centre - matrix @ centre, order=1) + 1e-12
    roughness = random.uniform(0, 0.3)
    patchy = values * np.exp(roughness * random.normal(size=values.shape))
    halo = random.uniform(0, 0.12) * gaussian_filter(values, random.uniform(0.6, 3))
    wrong = gaussian_filter(patchy + halo, random.uniform(0, 0.5))
    return torch.from_numpy(wrong / wrong.sum()).float()


def mistaken(random: Generator, kernel: Tensor, frame: int) -> Tensor:
    """A gross error of estimation: another shape or size, or only the bright parts."""
    kind, (narrow, wide) = random.random(), kernels.widths(kernel)
    size = math.sqrt((narrow + 0.7) * (wide + 0.7)) * math.exp(random.normal(0, 0.35))
    if kind < 0.12:
        return kernels.gaussian(min(size, frame / 7))
    if kind < 0.22:
        return kernels.disk(min(1.7 * size, frame / 2))
    if kind < 0.32 or kernels.is_point(kernel):
        return random_kernel(random, int(random.integers(3, frame // 2 + 1)) * 2 + 1)
    if kind < 0.47:
        return support.resized(kernel, random.uniform(0.6, 1.25))
    if kind < 0.6:  # The faint parts are missed.
        return support.pruned(kernel, kernel >= random.uniform(0.1, 0.6) * kernel.max(), 0.1)
    return mismeasured(random, pad(kernel, [2] * 4))


def length_of(kernel: Tensor) -> float:
    """Its widest deviation."""
    return kernels.widths(kernel / kernel.sum())[1]


def lens(random: Generator, radius: float) -> Tensor:
    """Defocus: a disk, or an elliptical, polygonal, soft and unevenly lit aperture."""
    if random.random() < 0.3:
        return kernels.disk(radius)
    offsets = np.arange(-int(1.5 * radius + 3), int(1.5 * radius + 3) + 1)
    places = (offsets + 1j * offsets[:, None]) * np.exp(2j * np.pi * random.random())
    squeeze = np.exp(random.normal(0, 0.07))
    distance = np.hypot(places.real * squeeze, places.imag / squeeze)
    distance *= 1 + random.uniform(0, 0.04) * np.cos(random.integers(5, 10) * np.angle(places))
    fill = random.normal(-0.1, 0.5) * (distance / radius) ** 2
    fill = np.exp((fill + random.normal(0, 0.15) * places.real / radius).clip(-2, 2))
    disk = (radius + 0.5 - distance).clip(0, 1) * fill
    disk = gaussian_filter(disk, random.uniform(0, 0.6 + 0.12 * radius))
    return torch.from_numpy(disk / disk.sum()).float()


def shake(random: Generator, side: int) -> Tensor:
    """Camera shake: a trajectory with low-passed random velocity and a random dwell time."""
    samples = max(400, 12 * side)
    white = random.normal(size=(2, samples))
    velocity = gaussian_filter(white, (0, samples * random.uniform(0.03, 0.2)))
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= random.uniform(0.15, 1) ** 0.65 * (side / 2 - 1.5) / np.abs(path).max()
    fine = 3
    edges = np.linspace(-side / 2, side / 2, fine * side + 1)
    tremor = gaussian_filter(random.normal(size=samples), random.uniform(2, 10))
    dwell = np.exp(random.uniform(0, 1) * tremor / tremor.std())
    trace = np.histogram2d(path[0], path[1], (edges, edges), weights=dwell)[0]
    trace = gaussian_filter(trace, fine * random.uniform(0.05, 0.6))
    return torch.from_numpy(trace.reshape(side, fine, side, fine).sum((1, 3)))


def _soft(random: Generator, side: int) -> Tensor:
    """An elliptical Gaussian, often cut short."""
    width = random.uniform(0.5, 3.2)
    other = width * (random.uniform(0.5, 1) if random.random() < 0.4 else 1)
    reach = min(side // 2, int(np.ceil(width * random.uniform(1.5, 4))))
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    turned = (columns + 1j * rows) * np.exp(1j * random.uniform(0, np.pi))
    return torch.from_numpy(
        np.exp(-0.5 * ((turned.real / width) ** 2 + (turned.imag / other) ** 2))
    )
