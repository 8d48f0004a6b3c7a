"""Estimate the noise power spectrum in radial frequency bands (rings).

A ring's noise is the mean periodogram of the flattest patches over the third of its frequencies
with the lowest MTF. Rings in which the signal dominates even there are interpolated in log-log.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.diagnosis.noise.jpeg import find_table_scale, jpeg_noise
from deblur.diagnosis.observation import Observation
from deblur.diagnosis.periodogram import Periodogram
from deblur.feasibility.operators.fourier import fast_length
from deblur.formation.noise import RINGS, Noise

Powers = NDArray[np.float32]

LEAST_NOISE = 5e-4  # As a share of the span; the priors were fitted down to this.
_PATCHES_PER_SIDE, _SAMPLED_PIXELS = 16, 1_500_000
_MOST_MASKED = 0.05  # The share of a patch that may be clipped or ignored.
_FLAT_SHARES = (0.5, 0.25, 0.12)  # The shares of the patches, flattest first, to try.
_LEAST_VALUES = 150  # For a mean of periodogram values that is good to about a fifth.
_STOPBAND_SHARE = 0.1  # The share of all frequencies at which white noise is measured.
# The most of a ring's power that may be signal; more if the power is uniform across patches.
_SIGNAL_SHARE, _UNIFORM_SIGNAL_SHARE = 0.2, 0.36
_LEAST_CHROMA = 0.8  # Over luma's deviation; cleaner chroma was denoised, and lost detail too.
_BUSY_RATIO = 20.0  # Signal power of busy patches over flat ones; a uniform texture has less.
_MOST_NOISE = 0.15  # As a share of the span; a larger deviation is texture.
_MANY_PATCHES = 10  # The fewest on which uniformity is tested.
_LOG_SPREAD = 4.0  # Of noise's log power across patches, times the root of the values averaged.
_WHITE_RATIO = 1.45  # Powers within this ratio of the white noise's are taken for it.
# Quantisation error, in steps, is white only if noise or detail dithers it. It rises to that of
# banding as the share of pixels on smooth slopes crosses `_SMOOTH_SHARES`.
_QUANTISATION, _BANDING, _SMOOTH_SHARES = 1 / math.sqrt(12), 2.0, (0.93, 1.0)


def estimate_noise(observation: Observation, kernel: Tensor) -> tuple[list[Noise], float]:
    """The noise of each group of channels at unit range, and the JPEG table scale, or 0."""
    levels, shortest = observation.levels, min(observation.raster.shape)
    side = 32 if shortest < 200 else 64 if shortest < 1500 else 128
    side = max(side, min(fast_length(2 * max(kernel.shape)), shortest // 24 * 8))
    most = min(_PATCHES_PER_SIDE, max(2, math.isqrt(_SAMPLED_PIXELS) // side))
    samples = [observation.read(window) for window in observation.raster.patches(side, most)]
    patches = torch.stack([sample.image for sample in samples])
    masked = torch.stack([sample.unreliable for sample in samples]).float().mean((2, 3)).cpu()
    noises, table_scale = [], 0.0
    for group in levels.groups:
        share = masked[:, group].amax(1)
        clean = share <= share.quantile(0.15).clamp_min(_MOST_MASKED)
        chosen, span = patches[clean][:, group], float(levels.span[group][0])
        chosen = chosen.float() / math.sqrt(max(0.25, 1 - float(share[clean].mean())))
        deviation = _deviation(chosen, kernel, levels.quantum / span)
        if levels.is_eight_bit:
            found = find_table_scale(patches[clean][:, group] * span)
            if found:
                deviation = deviation.maximum(jpeg_noise(found, chosen.shape[1]).deviation / span)
            table_scale = max(table_scale, found)
        noises.append(Noise(deviation, deviation.new_zeros(1)))
    return noises, table_scale


def white_noise_in(spectrum: Periodogram, response: Tensor) -> float:
    """The deviation at the frequencies where the least of the scene is expected."""
    signal = (response / spectrum.radius.square()).flatten()
    stopband = signal <= signal.kthvalue(math.ceil(_STOPBAND_SHARE * len(signal))).values
    each = spectrum.each.flatten(1)[:, stopband].mean(1)
    return math.sqrt(_robust_mean(each.numpy()))


def _deviation(patches: Tensor, kernel: Tensor, quantum: float) -> Tensor:
    """``(parts, 1, rings)`` for ``(N, 1 or 3, H, W)`` patches."""
    mean = patches.mean(1, keepdim=True)
    spectra = [Periodogram(mean[:, 0] * math.sqrt(patches.shape[1]))]
    if patches.shape[1] == 3:
        red, green, blue = patches.unbind(1)
        differences = (red - blue) / math.sqrt(2), (red - 2 * green + blue) / math.sqrt(6)
        spectra.append(Periodogram(torch.cat(differences)))
    response = spectra[0].response(kernel)
    whites = np.array([[white_noise_in(spectrum, response) ** 2] for spectrum in spectra])
    whites[(whites < _WHITE_RATIO * whites[0]) & (whites > whites[0] / _WHITE_RATIO)] = whites[0]
    powers = np.stack([_by_ring(spectrum, response) for spectrum in spectra])
    powers = np.where(powers > _WHITE_RATIO * whites, powers, whites)
    powers[1:] = np.maximum(powers[1:], _LEAST_CHROMA**2 * powers[0])
    down, along = (patches.diff(2, dim).abs() < 1.5 * quantum for dim in (2, 3))
    smooth = (down[..., 1:-1] & along[:, :, 1:-1]).float().mean().nan_to_num()
    rounding = np.interp(float(smooth), _SMOOTH_SHARES, (_QUANTISATION, _BANDING))
    least = max(LEAST_NOISE, quantum * rounding)
    return torch.from_numpy(np.sqrt(powers)).clamp_min(least)[:, None]


def _by_ring(spectrum: Periodogram, response: Tensor) -> NDArray[np.float64]:
    """Each ring's noise power; those that the scene hides take it from their neighbours."""
    rings, each = spectrum.rings(), spectrum.each.flatten(1).numpy()
    expected = (response / spectrum.radius).flatten().numpy()  # For a 1/f power spectrum.
    seen, ceiling = np.full(len(RINGS), np.nan), np.full(len(RINGS), np.inf)
    radius, read_at = spectrum.radius.flatten().numpy(), np.array(RINGS)
    for index, ring in enumerate(rings):
        if len(ring) < 6 or len(ring) * len(each) < _LEAST_VALUES:
            continue
        ring = ring[expected[ring].argsort()]
        stopband, passband = ring[: len(ring) // 3], ring[-len(ring) // 3 :]
        bands = [part for part in (passband, *rings[max(0, index - 3) : index][:2]) if len(part)]
        # Each patch's signal power in the stopband, extrapolated from each of those bands.
        scene = np.stack([each[:, part].mean(1) / expected[part].mean() for part in bands])
        scene = np.maximum(scene * expected[stopband].mean(), 1e-30)
        read_at[index] = radius[stopband].mean()
        seen[index], ceiling[index] = _ring_noise(
            each[:, stopband].mean(1) + 1e-30, scene, len(stopband)
        )
    known = np.flatnonzero((seen > 0) & (seen < _MOST_NOISE**2))
    hidden = np.arange(len(RINGS)) < known.min(initial=len(RINGS) - 1)
    if not len(known):
        return np.zeros(len(RINGS))
    guess = np.exp(np.interp(np.log(RINGS), np.log(read_at[known]), np.log(seen[known])))
    return np.asarray(np.where(hidden | (seen > 0), guess, np.minimum(guess, ceiling)))


def _ring_noise(measured: Powers, scene: Powers, values: int) -> tuple[float, float]:
    """The noise power, or NaN if the signal dominates, and an upper bound on it.

    `measured` is each patch's mean over so many `values`; `scene` holds estimates of its signal.
    """
    flattest = (np.log(scene).mean(0) + np.log(measured)).argsort()
    noise = math.nan
    for share in _FLAT_SHARES:
        flat = flattest[: max(math.ceil(share * len(measured)), _LEAST_VALUES // values)]
        power, part = _robust_mean(measured[flat]), np.exp(np.log(scene[:, flat].mean(1)).mean())
        # Noise is equal in all flat patches. So is a uniform texture, but then no patch is busy.
        low, high = np.quantile(measured[flat], (0.15, 0.85))
        spread = math.exp(_LOG_SPREAD / math.sqrt(values) + 0.4)
        uniform = len(flat) >= _MANY_PATCHES and high < low * spread
        uniform = uniform and np.quantile(scene[-1], 0.9) > _BUSY_RATIO * scene[-1, flat].mean()
        if part < (_UNIFORM_SIGNAL_SHARE if uniform else _SIGNAL_SHARE) * power:
            noise = power
            if uniform:
                break
    return noise, power


def _robust_mean(powers: Powers) -> float:
    """Winsorised at four medians, against patches with stripes or lights."""
    return float(np.minimum(powers, 4 * np.median(powers)).mean())
