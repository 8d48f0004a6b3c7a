"""The only place where speed is traded for quality: an effort sets a method's parameters.

``best`` takes no shortcut, and computes in the image's own precision. ``normal`` takes those that
cost little: bfloat16 always, and the others on a large picture. ``quick`` takes all, and more.
"""

import math
from dataclasses import replace

from deblur.priors.constrained import FEWEST_DENOISING_STEPS, Constrained
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEW_STEPS, FEWEST_STEPS, STEPS, Precision
from deblur.priors.plug_and_play import PlugAndPlay
from deblur.priors.total_variation import TotalVariation
from deblur.solvers.base import Solver

_LARGE = 400_000  # Pixels; a smaller picture is done too soon for a shortcut to matter.
_VERY_LARGE = 2_000_000  # From here, a fifth of the time is worth a tenth of a decibel.
# Under a longer kernel or less noise, a rough guess at the margin rings far into the picture.
_SHORT_KERNEL = 21  # Pixels, at the working scale.
_ENOUGH_NOISE = 0.005  # As a share of the range.

_LOOSER = {"normal": 1.7, "quick": 3.0}  # Total variation's tolerance, over its own.
NETWORK_STEPS = {"normal": (2, 4, 5, 6, 7), "quick": FEWEST_STEPS}
_STEPS_IF_VERY_LARGE = {"normal": FEW_STEPS, "quick": FEWEST_STEPS[-1:]}
HIGHLIGHT_ITERATIONS = {"best": 40, "normal": 40, "quick": 16}
_FEWER_HIGHLIGHT_ITERATIONS = 24
_SHORT_START = 4  # Iterations of total variation.
_QUICK_DENOISER_STEPS = 4
_QUICK_SHARE, _FEWEST_ITERATIONS = 0.25, 5  # Of Richardson–Lucy's iterations.


def is_well_conditioned(kernel_side: int, noise: float) -> bool:
    """Whether errors at unknown pixels stay near them, so that ``normal`` may guess roughly."""
    return kernel_side <= _SHORT_KERNEL and noise > _ENOUGH_NOISE


def with_effort(
    method: Solver,
    effort: str,
    pixels: int,
    well_conditioned: bool = False,
    rough: bool = False,
) -> Solver:
    """For a picture of so many `pixels`. Every tile and crop of it gets the same.

    A `rough` kernel is an estimate whose error outweighs what the network's longest way would add.
    """
    if isinstance(method, LearnedPrior):
        method = replace(method, precision=_precision(effort, pixels * STEPS))
    if isinstance(method, Constrained) and isinstance(method.denoising, LearnedPrior):
        precision = _precision(effort, pixels * FEWEST_DENOISING_STEPS)
        method = replace(method, denoising=replace(method.denoising, precision=precision))
    if isinstance(method, LearnedPrior) and rough and effort == "normal" and pixels >= _LARGE / 4:
        method = replace(method, precision="int8", steps=FEW_STEPS, start_iterations=_SHORT_START)
    if effort == "best" or (effort == "normal" and not (pixels >= _LARGE and well_conditioned)):
        return method
    if isinstance(method, LearnedPrior):
        is_largest = pixels >= _VERY_LARGE and well_conditioned
        steps = (_STEPS_IF_VERY_LARGE if is_largest else NETWORK_STEPS)[effort]
        return replace(method, sparse_inpainting=True, steps=min(method.steps, steps, key=len))
    if isinstance(method, TotalVariation | Constrained):
        return replace(method, sparse_inpainting=True, tolerance=method.tolerance * _LOOSER[effort])
    if isinstance(method, PlugAndPlay) and effort == "quick":
        return replace(method, steps=_QUICK_DENOISER_STEPS)
    return method


def has_narrow_margins(effort: str, pixels: int) -> bool:
    """Whether tiles overlap less than they must for a crop to equal that part of the whole."""
    return effort != "best" and pixels >= _VERY_LARGE


def highlight_iterations(effort: str, rough: bool) -> int:
    """Of the Richardson–Lucy that finds lamps. A `rough` kernel cannot gather one to a point."""
    is_cut_short = rough and effort == "normal"
    return _FEWER_HIGHLIGHT_ITERATIONS if is_cut_short else HIGHLIGHT_ITERATIONS[effort]


def iterations_at(effort: str, iterations: int) -> int:
    """Of Richardson–Lucy, which would be at its best after `iterations`."""
    fewer = max(_FEWEST_ITERATIONS, math.ceil(_QUICK_SHARE * iterations))
    return min(iterations, fewer) if effort == "quick" else iterations


def _precision(effort: str, denoised_pixels: int) -> Precision:
    if effort == "best":
        return "float32"
    return "int8" if effort == "quick" or denoised_pixels >= _LARGE * STEPS else "bfloat16"
