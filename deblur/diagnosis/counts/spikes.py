"""Hot pixels and cosmic rays among counts: whatever is far narrower than the PSF lets light be."""

import torch
from torch import Tensor

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.observation import Observation
from deblur.formation.raster import as_slices, shifted

_NARROWER = 2.0  # How many times a spike exceeds the most that the PSF could give.
_SIGNIFICANCE = 7.0  # Deviations.
_CORE = 0.1  # Of the PSF's peak; fainter parts do not bound it.


def find_spikes(observation: Observation, kernel: Tensor) -> Bitmap:
    """For an observation in photons. One in any plane or channel marks that pixel in all."""
    raster, spikes = observation.raster, Bitmap(observation.raster.shape)
    padded = torch.nn.functional.pad(kernel, (1, 1, 1, 1))
    ratios = kernel / _beside(padded).clamp_min(1e-30)
    most = _NARROWER * float(ratios[kernel > _CORE * kernel.max()].max())
    for band in raster.bands():
        sample = observation.read(wide := raster.around(band, 1))
        assert sample.sky is not None
        light = sample.image - sample.sky
        beside = _beside(torch.nn.functional.pad(light, (1, 1, 1, 1), mode="replicate"))
        noise = (beside.clamp_min(0) + sample.sky + 1).sqrt()
        is_spike = light > most * (beside.clamp_min(0) + noise) + _SIGNIFICANCE * noise
        spikes.add(band, is_spike.any(0)[as_slices(shifted(band, wide))].cpu().numpy())
    return spikes


def _beside(padded: Tensor) -> Tensor:
    """The mean of each pixel's two neighbours, down or across, whichever is less."""
    down = padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1]
    return down.minimum(padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]) / 2
