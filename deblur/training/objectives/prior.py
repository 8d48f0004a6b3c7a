"""Train the learned prior on plain noise, and on the problems that a restoration really poses."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from numpy.random import Generator, default_rng
from torch import Tensor

from deblur.feasibility.operators.fourier import frequency_radius, power, transfer_function
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.highlights import Layers, separated
from deblur.formation.noise import Noise, kernel_error_spectrum, scene_power
from deblur.formation.tone import SRGB
from deblur.ground.devices import fast_precision
from deblur.priors.learned import SHORT_START, with_initial_estimate
from deblur.priors.network import FEW_STEPS, FEWEST_STEPS, STEPS, Network, to_opponent
from deblur.training.descent import Loss
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import convolution, middle, wrapped
from deblur.training.simulator.camera import Laboratory
from deblur.training.simulator.exposure import Exposures, expose
from deblur.training.simulator.kernels import mismeasured, random_kernel
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene, Tone

RATE = 0.6
"""Of the optimisers' usual."""

_PATCH, _LARGE_PATCH, _SHORT_KERNEL, _LONG_KERNELS = 64, 96, 31, (51, 75, 101)
_DENOISED_PER_BLURRED = 3
# Shares of batches. A laboratory's have white noise and an exact kernel, and nothing else amiss.
_COLOUR, _LABORATORY, _CIRCULAR, _LONG = 0.5, 0.5, 0.85, 0.3
_LINEAR, _MASKED, _WRONG = 0.5, 0.06, 0.55  # Shares of the others.
_INITIAL_ITERATIONS, _HIGHLIGHT_ITERATIONS = 8, 20
# How often each way through the network is trained, so that the short ones are good too.
_WAYS, _WAY_SHARES = (tuple(range(STEPS)), FEW_STEPS, FEWEST_STEPS), (0.55, 0.3, 0.15)
_SCENE_AMPLITUDE = 0.08  # Of a whole photograph, at 0.1 cycles per pixel.


@dataclass(frozen=True, eq=False)
class Batch:
    """Problems that share a boundary model and a tone curve, and their answers."""

    layers: Layers
    sharp: Tensor

    @classmethod
    def drawn(
        cls,
        draw: Sampler,
        pool: Pool,
        channels: int,
        side: int,
        longest: int,
        levels: tuple[float, float],
    ) -> Self:
        """Under kernels of up to `longest` pixels. A laboratory's noise is within the `levels`."""
        random = draw.random
        is_real, is_circular = random.random() > _LABORATORY, random.random() < _CIRCULAR
        is_linear, is_masked = (is_real and random.random() < x for x in (_LINEAR, _MASKED))
        canvas = side if is_circular else side + longest - 1
        given = [random_kernel(random, longest) for _ in range(draw.count)]
        true = [
            mismeasured(random, k) if is_real and random.random() < _WRONG else k for k in given
        ]
        tone = Tone.exact(draw, is_linear)
        scene = Scene.drawn(draw, pool, canvas, channels, tone=tone, bokeh=0, slanted=0.05)
        camera = None if is_real else Laboratory(draw.log_uniform(*levels))
        shots = expose(draw, scene, [convolution(true)], side, camera)
        image, kernels = shots.blurred, [wrapped(x, canvas).to(draw.device) for x in (given, true)]
        unknown = draw.smooth(side, 12) + 0.3 * draw.normal(1, side) > 1.5 if is_masked else None
        evidence = Evidence.of(image, unknown=unknown, brighter=image >= 1, darker=image <= 0)
        problem = Deconvolution.of(
            image,
            kernels[0],
            _as_diagnosed(draw, shots, kernels, canvas),
            circular=is_circular,
            evidence=evidence if is_real else None,
            curve=SRGB if is_linear else None,
        )
        return cls(separated(problem, _HIGHLIGHT_ITERATIONS), shots.sharp)

    def error(self, canvas: Tensor, border: int = 0) -> Tensor:
        """How far beyond white a pixel lies matters little, since it is clipped again."""
        scene = self.layers.scene(self.layers.dim.crop(canvas))
        error = scene - self.sharp
        error = (scene.clamp_max(1) - 1).lerp(error, 0.1).where(self.sharp > 1.02, error)
        error = middle(error, error.shape[-1] - 2 * border)
        return _log_error(error, (self.layers.dim.noise / 2).square() + 2e-5)


def loss_of(network: Network, seed: int, pool: Pool, batch: int, denoising_steps: int) -> Loss:
    """Each batch follows from the step's number, so that a run resumes exactly."""
    device = network.schedule.device

    def loss(step: int) -> Tensor:
        random = default_rng([seed, step])
        is_denoising = step < denoising_steps
        count = batch * _DENOISED_PER_BLURRED if is_denoising else batch
        part = _denoising_error if is_denoising else _deblurring_error
        halves = (Sampler(random, max(1, count // 2), device) for _ in range(2))
        return torch.stack([part(network, draw, pool) for draw in halves]).mean()

    return loss


def _denoising_error(network: Network, draw: Sampler, pool: Pool) -> Tensor:
    """Of the U-Net alone, which meets many times more patches in a minute this way."""
    scene = Scene.drawn(draw, pool, _PATCH, _channels(draw.random), tone=Tone.exact(draw, False))
    sharp = to_opponent(scene.layers[0][:, :-1].contiguous())
    level = draw.log_uniform(0.002, 0.014).where(draw.chance(0.15), draw.log_uniform(0.014, 0.23))
    noisy = Laboratory(level).recorded(draw, sharp)
    with fast_precision(draw.device):
        correction = network.denoiser(noisy, level)
    return _log_error(noisy + correction - sharp, (level / 5).square())


def _deblurring_error(network: Network, draw: Sampler, pool: Pool) -> Tensor:
    random, sizes = draw.random, (_PATCH, _SHORT_KERNEL)
    if random.random() < _LONG:
        sizes = _LARGE_PATCH, int(random.choice(_LONG_KERNELS))
    levels = (0.004, 0.06) if random.random() < 0.8 else (5e-4, 0.11)
    batch = Batch.drawn(draw, pool, _channels(random), *sizes, levels)
    steps = _WAYS[random.choice(len(_WAYS), p=_WAY_SHARES)]
    is_short = len(steps) < STEPS
    problem, start = with_initial_estimate(
        batch.layers.dim, _INITIAL_ITERATIONS, SHORT_START * is_short, is_short
    )
    *_, canvas = network.unroll(problem, start, "bfloat16", steps)
    return batch.error(canvas)


def _channels(random: Generator) -> int:
    return 3 if random.random() < _COLOUR else 1


def _as_diagnosed(draw: Sampler, shots: Exposures, kernels: list[Tensor], side: int) -> Noise:
    """The noise roughly, and the error of the given kernels estimated low or not at all."""
    given, true = (transfer_function(each, (side, side)) for each in kernels)
    radius = frequency_radius((side, side), given.real)
    expected = kernel_error_spectrum(power(given), (side, side)).clamp_min(1e-9)
    shown = _SCENE_AMPLITUDE**2 * scene_power(radius) * expected
    level = shots.noise.deviation[0].median(1).values.view(-1, 1, 1, 1)
    weight = shown / (shown + 10 * level**2) / radius.clamp_min(0.02)
    misses = weight * (power(true - given) / expected).clamp_max(1)
    relative = (misses.sum((2, 3), True) / weight.sum((2, 3), True)).sqrt()
    noticed = draw.chance(0.85) * (0.45 * draw.normal() - 0.3).exp()
    error = noticed * relative * _SCENE_AMPLITUDE * math.sqrt(shots.sharp.shape[1])
    misjudged = (0.06 * draw.normal()).exp().flatten()
    return replace(shots.noise, kernel_error=error.flatten()).scaled(misjudged)


def _log_error(error: Tensor, floor: Tensor) -> Tensor:
    """Mean log error, which is PSNR, with a floor so that blank patches cannot dominate."""
    return (error.square().mean((1, 2, 3), keepdim=True) + floor).log().mean()
