"""Hot and dead pixels: isolated outliers that are narrower than the PSF.

A candidate's 7×7 profile r, less a cubic background and over its centre, is fitted by each peak p
of the PSF. It is a defect if ⟨r, p⟩/‖p‖², taken around the centre, is well below 1 for all.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.tone.levels import Levels
from deblur.feasibility import kernels
from deblur.formation.raster import Raster

Profiles = NDArray[np.float64]

_REACH = 3
_LEAST_HEIGHT = 0.07  # As a share of the span.
_ABOVE_NOISE, _ABOVE_TEXTURE = 6.0, 9.0  # In deviations of each.
_MOST_SHARE = 0.03  # Of all pixels; more than that is the scene's own texture.
_MOST_AMPLITUDE = 0.45  # Of ⟨r, p⟩/‖p‖², which is 1 for a point source.
_ANY_BLUR = "gaussian:sigma=0.8"  # The narrowest PSF assumed when the kernel is unknown.
_LEAST_ENERGY = 0.1  # Of ‖p‖²; with less, a point source looks like a hot pixel.
# A neighbour's height over the candidate's: if stuck too, if smeared into, and if unaffected.
_ALIKE, _SMEARED, _APART = 0.8, 0.08, 0.25
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
_OFFSETS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_RING = np.abs(_OFFSETS).max(0)


@dataclass(frozen=True, eq=False)
class HotPixels:
    """Isolated outliers, each with the profile of its `surroundings` over its own height."""

    shape: tuple[int, int]
    places: NDArray[np.int_]
    surroundings: NDArray[np.float32]

    @classmethod
    def of(cls, raster: Raster, levels: Levels, ignored: Bitmap) -> Self:
        """Find them, whatever the kernel."""
        places, surroundings = [np.zeros((0, 2), int)], [np.zeros((0, len(_RING)), np.float32)]
        least = (_ABOVE_NOISE * levels.grain / levels.span).clamp_min(_LEAST_HEIGHT)
        for band in raster.bands() if min(raster.shape) > 2 * _REACH else ():
            window = raster.around(band, _REACH)
            image = levels.normalised(raster.read(window)).float()[None]
            image = torch.nn.functional.pad(image, [_REACH] * 4, mode="reflect")[0]
            first = band[0].start - window[0].start
            image = image[:, first : first + len(band[0]) + 2 * _REACH]
            points, profiles = _isolated(image, _local_extrema(image, least.to(image)))
            used = ~ignored.read(band)[*points.T]
            places.append(points[used] + (band[0].start, 0))
            surroundings.append(profiles[used].astype(np.float32))
        return cls(raster.shape, np.concatenate(places), np.concatenate(surroundings))

    def under(self, kernel: Tensor | None) -> tuple[Bitmap, int]:
        """Those too narrow for point sources under `kernel`, and their count. None is any blur."""
        pixels, profiles = Bitmap(self.shape), self.surroundings
        if not len(profiles):
            return pixels, 0
        # Two to four stuck pixels may lie together, if nothing else near them is raised.
        alike = (profiles > _ALIKE) & (_RING <= 1)
        cluster = (alike.sum(1) <= 4) & (profiles.max(1, where=~alike, initial=0) < _APART)
        others = np.where(cluster[:, None], ~alike, _RING > 0)
        peaks = _psf_profiles(kernels.parse_spec(_ANY_BLUR) if kernel is None else kernel)
        energy = others @ peaks.T**2
        amplitude = (profiles * others) @ peaks.T / energy.clip(_LEAST_ENERGY)
        chosen = ((amplitude < _MOST_AMPLITUDE) & (energy > _LEAST_ENERGY)).all(1)
        pixels.add_points(*self.places[chosen].T)
        count = pixels.count()
        # Demosaicing and JPEG smear a stuck pixel into its neighbours.
        defect, neighbour = (chosen[:, None] & (_RING == 1) & (profiles > _SMEARED)).nonzero()
        beside = self.places[defect] + _OFFSETS.T[neighbour]
        pixels.add_points(*beside.clip(0, np.subtract(self.shape, 1)).T)
        return pixels, count


def _local_extrema(image: Tensor, least: Tensor) -> NDArray[np.int_]:
    """Channel, row and column of peaks and pits in all four directions, within the margin."""
    height, width = (length - 2 * _REACH for length in image.shape[1:])

    def shifted(down: int, along: int) -> Tensor:
        return image[:, _REACH + down :, _REACH + along :][:, :height, :width]

    highest = lowest = shifted(0, 1) + shifted(0, -1)
    for down, along in _DIRECTIONS[1:]:
        pair = shifted(down, along) + shifted(-down, -along)
        highest, lowest = highest.maximum(pair), lowest.minimum(pair)
    doubled = 2 * shifted(0, 0)
    extreme = (doubled - highest).maximum(lowest - doubled) > 2 * least
    places = extreme.nonzero().cpu().numpy()
    return places if len(places) <= _MOST_SHARE * extreme.numel() + 16 else places[:0]


def _isolated(image: Tensor, places: NDArray[np.int_]) -> tuple[NDArray[np.int_], Profiles]:
    """The rows and columns of those that stand above the local texture, and their profiles."""
    channel, rows, columns = places.T[:, :, None]
    down, along = _REACH + _OFFSETS
    residual = _above_background(image.cpu().numpy()[channel, rows + down, columns + along])
    centre, size = residual[:, _RING == 0], np.abs(residual)
    texture = np.quantile(size[:, _RING > 1], 0.75, 1) / 1.15  # As a deviation.
    beside = _ALIKE * size[:, _RING == 1].max(1)
    isolated = np.abs(centre[:, 0]) > np.maximum(_ABOVE_TEXTURE * texture, beside)
    return places[isolated, 1:], residual[isolated] / centre[isolated]


def _above_background(around: NDArray[np.float32]) -> NDArray[np.float64]:
    """Subtract a robust cubic fit to the outer pixels, which may hold other outliers."""
    outer, surface = around[:, _RING > 1], _cubic_fit()
    misfit = outer - (outer @ surface)[:, _RING > 1]
    limit = 3 * np.median(np.abs(misfit), 1, keepdims=True)
    return np.asarray(around - (outer - misfit + misfit.clip(-limit, limit)) @ surface)


@cache
def _cubic_fit() -> NDArray[np.float64]:
    """The least-squares map from the outer pixels to a cubic surface."""
    down, along = _OFFSETS
    terms = np.stack([down**i * along**j for i in range(4) for j in range(4 - i)]).astype(float)
    return np.asarray(np.linalg.pinv(terms[:, _RING > 1]) @ terms)


def _psf_profiles(kernel: Tensor) -> Profiles:
    """The profile that `_isolated` would measure at each peak of the PSF."""
    values = np.pad(kernel.numpy(), _REACH)
    tops = (values == ndimage.maximum_filter(values, 3)) & (values > 0.3 * values.max())
    rows, columns = np.array(tops.nonzero())[:, :, None]
    residual = _above_background(values[rows + _OFFSETS[0], columns + _OFFSETS[1]])
    pointed = residual[residual[:, _RING == 0][:, 0] > _APART * values[tops]]
    if not len(pointed):  # Under a smooth blur, any peak that is not flat on top is a defect.
        return np.where(_RING[None] <= 1, 1.0, 0.0)
    return np.asarray(pointed / pointed[:, _RING == 0])
