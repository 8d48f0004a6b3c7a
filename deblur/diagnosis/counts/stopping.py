"""Early stopping of Richardson–Lucy by cross-validation.

Binomial thinning splits the counts into two independent Poisson images of half the mean. One is
deconvolved until the Poisson deviance Σ m − b + b·log(b/m) of the other, b, stops falling; m is
the blurred iterate plus the background. The trial is made where the image has most signal, and
only pixels with signal are scored, since empty sky is best left alone after one step.

A real PSF is never exact, and the fit would go on absorbing its error into the scene. So a fall
counts only if it is a fair share of the deviance that noise does not explain.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from deblur.diagnosis.counts.cells import Cells
from deblur.diagnosis.counts.subpixel import has_subpixel_points, is_of_points
from deblur.feasibility.operators.fourier import apply_filter
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.raster import Window
from deblur.ground.progress import Progress
from deblur.priors.positive.richardson_lucy import RichardsonLucy, flat_start
from deblur.priors.positive.support import Support

MOST_ITERATIONS = 300
_TRIED_SAMPLES, _LEAST_SIDE = 262_144, 64
_SIGNAL, _LEAST_SKY = 4.0, 0.1  # Deviations, and photons.
_FULL_PER_HALF = 1.22  # The best number of iterations for all the counts, over that for half.
_POINTS_PER_HALF = 2.0  # The same for points, which go on narrowing when their blur hardly does.
_FEWEST = 2  # One step does not yet bring the flux to its level.
_PATIENCE, _PATIENT_SHARE = 4, 0.2  # Iterations with no gain: at least, and over the best so far.
_NOISE_DEVIANCE = 0.75  # Of one pixel: a half, and what the fit's own noise may add.
_FAIR_SHARE = 0.08  # Of the unexplained deviance, that is to go within the patience.
_LEAST_GAIN = 1e-5  # As a share of the fall in deviance so far.


def try_iterations(problem: Deconvolution, progress: Progress) -> tuple[int, bool]:
    """For a problem in photons: the number of iterations, and whether it has subpixel points."""
    count, scene = _cross_validated(problem, progress)
    of_points = is_of_points(problem, scene)
    count = min(MOST_ITERATIONS, round(count * (_POINTS_PER_HALF if of_points else _FULL_PER_HALF)))
    return count, of_points and has_subpixel_points(problem, scene)


def _cross_validated(problem: Deconvolution, progress: Progress) -> tuple[int, Tensor]:
    """The best count for half the photons, and the scene at which the trial ended."""
    counts = problem.observation
    half = _binomial_thinning(counts)
    weight = problem.crop(_has_signal(problem)).to(counts)
    weight = weight if problem.evidence is None else weight * problem.crop(problem.evidence.weight)
    held_out = problem.crop(counts - half)
    problem = replace(problem, observation=half, background=problem.background / 2)
    scores: list[float] = []
    best, noise = 0, _NOISE_DEVIANCE * float(weight.sum())
    steps = RichardsonLucy(_trials()).steps(problem, flat_start(problem), Support(problem))
    for done, (scene, _) in enumerate(steps):
        model = problem.crop(problem.blur(scene).add_(problem.background)).clamp_min_(1e-3)
        # The deviance is small where the likelihood is not, so that float32 can sum it.
        deviance = model - held_out + held_out.xlogy(held_out / model)
        scores.append(-float((weight * deviance).sum()))
        least = _LEAST_GAIN * (scores[best] - scores[0]), _FAIR_SHARE * (-scores[best] - noise)
        if scores[-1] > scores[best] + max(least):
            best = done
        elif done - best > max(_PATIENCE, _PATIENT_SHARE * best):
            break
        progress(1 - math.exp(-done / 30))
    return max(_FEWEST, best + 1), 2 * scene


def richest_window(
    cells: Cells, shape: tuple[int, int], is_volume: bool, samples: int = _TRIED_SAMPLES
) -> Window:
    """The square of about so many `samples` whose cells differ most from their neighbours."""
    side = max(_LEAST_SIDE, math.isqrt(samples // (len(cells.means) if is_volume else 1)))
    if math.prod(shape) <= 1.5 * side**2:
        return range(shape[0]), range(shape[1])
    means = cells.means.numpy()
    around = ndimage.uniform_filter(means, 3, axes=(1, 2))
    is_whole = ndimage.minimum_filter(cells.pixels.numpy(), 3, axes=(1, 2)) > 0
    squares = np.square(means - around) / cells.variance_at(torch.from_numpy(around)).numpy()
    # The logarithm lets many sources outweigh one bright one, and noise counts for nothing.
    detail = (np.log((squares / _SIGNAL**2).clip(1)) * is_whole).sum(0)
    # The smaller square breaks the larger one's ties, and so puts the sources in the middle.
    totals = sum(
        ndimage.uniform_filter(detail, max(1, side // n // cells.side), mode="constant") / n**2
        for n in (1, 2)
    )
    middle = np.unravel_index(np.argmax(totals), detail.shape)
    starts = (
        max(0, min(int(n) * cells.side - side // 2, length - side))
        for n, length in zip(middle, shape, strict=True)
    )
    rows, columns = (
        range(length)[start:][:side] for start, length in zip(starts, shape, strict=True)
    )
    return rows, columns


def _has_signal(problem: Deconvolution) -> Tensor:
    """Where the matched filter stands above the background's noise; or everywhere, if nowhere."""
    excess, dims = problem.observation - problem.background, len(problem.frame)
    matched = apply_filter(excess, problem.transfer_power, dims)
    sky = torch.as_tensor(problem.background).to(excess).clamp_min(_LEAST_SKY)
    is_lit = matched > _SIGNAL * (sky * problem.transfer_power.square().mean()).sqrt()
    return is_lit | ~problem.crop(is_lit).any()


def _trials() -> int:
    return math.ceil(MOST_ITERATIONS / _FULL_PER_HALF)


def _binomial_thinning(counts: Tensor) -> Tensor:
    """Binomial(n, ½) of each whole count n, plus half of any fraction."""
    values = counts.cpu().double().numpy()
    whole = np.floor(values + 1e-3).clip(0, 2**60)
    half = np.random.default_rng(0).binomial(whole.astype(np.int64), 0.5) + (values - whole) / 2
    return torch.from_numpy(half).to(counts.dtype).to(counts.device).clamp(0, None).minimum(counts)
