"""An image read as photons: its padding, gain, saturation and background."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.counts.amplifiers import find_cuts
from deblur.diagnosis.counts.background import Background, Cuts, Surface, given_background
from deblur.diagnosis.counts.cells import Cells
from deblur.diagnosis.counts.photon_transfer import PhotonTransfer
from deblur.diagnosis.counts.saturation import find_saturation
from deblur.diagnosis.counts.sky import estimate_sky, leaves_haze
from deblur.diagnosis.defects.detect import set_aside
from deblur.diagnosis.defects.padding import find_padding, with_rim
from deblur.diagnosis.given import Given
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.tone.levels import Levels
from deblur.feasibility import kernels
from deblur.formation.raster import Raster
from deblur.ground.limits import require_plausible_gain

_USUAL_WIDTH = 1.3  # The deviation in pixels of a PSF that is not yet known.
_SURVEYED = 2000
_DARKEST = 0.003  # The share of the cells that are the darkest.
_HAZE_IN_DARKEST = 0.25  # Of their light. It was 0 to 0.4 in simulations, and no fit can tell.


@dataclass(frozen=True, eq=False)
class Counts:
    """An image in photons, before its kernel is known."""

    observation: Observation
    photons: PhotonTransfer
    given: Background | None
    saturated: int
    padding: NDArray[np.int_] | None

    @classmethod
    def of(cls, image: Raster, given: Given, kernel: Tensor | None = None) -> Self:
        """Find the padding, the gain, and which samples are saturated."""
        raster, scale, options = image, image.full_scale, given.options
        masked = set_aside(raster, given.mask, image.alpha, guessing=False)
        if (padding := find_padding(raster)) is not None:
            raster = replace(raster, spans=with_rim(padding))
        if kernel is None:
            kernel = kernels.gaussian(
                _USUAL_WIDTH, sigma_z=_USUAL_WIDTH if image.is_volume else None
            )
        sky = None if given.background is None else given_background(given.background, raster)
        noise = None if options.noise_deviation is None else options.noise_deviation * scale
        darkest = math.inf if sky is None else sky.extremes[0]
        if given.gain is not None:
            peak = max(float(raster.read(band).abs().max()) for band in raster.bands())
            require_plausible_gain(given.gain, peak * scale)
        photons = PhotonTransfer.of(
            raster, masked, kernel, given.gain, options.read_noise, noise, darkest
        )
        levels = Levels.of(raster, masked).shared(photons.offset / scale, photons.gain / scale)
        clipping, saturated = find_saturation(raster, levels)
        observation = Observation(raster, levels, clipping, masked)
        return cls(observation, photons, sky, saturated, padding)

    @property
    def is_volume(self) -> bool:
        """Whether its channels are planes."""
        return self.observation.raster.is_volume

    @cached_property
    def cells(self) -> Cells:
        """All of it, binned."""
        return Cells.of(self.observation)

    @cached_property
    def cuts(self) -> Cuts:
        """Where the background steps."""
        return find_cuts(self.observation)

    def background(self, kernel: Tensor | None) -> Background | None:
        """As given, or estimated under the wings or haze of `kernel`; None if it cannot be."""
        if self.given is not None:
            return self.given
        shape, sky = self.observation.raster.shape, None
        if kernel is not None and not self.is_volume:
            sky = estimate_sky(Cells.of(self.observation, kernel), shape, self.cuts, None, False)
        # Taking the wings out leaves rings round stars that the kernel does not fit.
        haze = kernel if self.is_volume else None
        sky = sky or estimate_sky(self.cells, shape, self.cuts, haze, self.is_volume)
        if sky is None:
            return None
        coefficients = self.photons.gain * sky.coefficients
        coefficients[:, 0, 0] += self.photons.offset
        sky = replace(sky, coefficients=coefficients)
        if self.observation.levels.least.min() < 0:
            return sky
        # Samples that are never negative have no negative background; a fit that says so is wrong.
        deviation = math.sqrt(self.photons.gain * max(self.photons.gain, -self.photons.offset))
        return replace(sky, least=0.0) if sky.mean > -deviation else None

    def under(self, background: Background | None, kernel: Tensor | None = None) -> Observation:
        """With no background, all that is above the noise's own zero is taken for the scene's.

        But the haze of a volume's `kernel` leaves nothing empty, and its darkest cells show most.
        """
        raster, photons = self.observation.raster, self.photons
        if background is not None:
            return replace(self.observation, background=background)
        level = max(photons.offset, min(0, self.quantile(0.03)))
        if kernel is not None and self.is_volume and leaves_haze(kernel, self.cells):
            means = self.cells.means[self.cells.pixels > 0]
            darkest = photons.offset + photons.gain * float(means.quantile(_DARKEST))
            level = max(level, darkest - _HAZE_IN_DARKEST * (darkest - level))
        return replace(self.observation, background=Surface.flat(level, raster.shape))

    def quantile(self, share: float) -> float:
        """Of a survey of the samples, in their own units."""
        raster = self.observation.raster
        values, gaps = raster.read(window := raster.survey(_SURVEYED)).cpu(), raster.gaps(window)
        known = values.flatten() if gaps is None else values[~gaps]
        if not len(known):
            return math.inf
        return float(known.kthvalue(math.ceil(share * len(known))).values) * raster.full_scale
