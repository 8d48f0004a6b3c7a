"""Train the verifier on restorations of simulated photographs, under right and wrong kernels."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL, fast_precision
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import apply_filter, transfer_function
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.highlights import separated
from deblur.formation.noise import Noise
from deblur.formation.tone import SRGB
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEW_STEPS
from deblur.restoration.verifier import Verifier, misfits_of
from deblur.training import camera
from deblur.training.blurs import length_of, lens, mismeasured, mistaken, shake
from deblur.training.descent import Budget, descend, posed
from deblur.training.photograph import photograph
from deblur.training.pool import Pool, draw_patch
from deblur.training.shots import two_regions

_SIDE, _PER_CASE = 128, 4
_LONGEST_FRAME = 61  # Pixels, at the scale that is verified.
_GREY_SHARE, _LINEAR_SHARE, _NIGHT_SHARE = 0.2, 0.6, 0.15
_REDUCED_SHARE = 0.3  # Of the cases have a shake so long that they are verified at half size.
_CLEAN_SHARE = 0.2  # Have little noise and no processing, so their kernel is taken for exact.
_DARK_SHARE, _VIVID_SHARE, _WRONG_CURVE_SHARE = 0.15, 0.15, 0.3
_SOFT_SHARE, _STRIPED_SHARE = 0.2, 0.15
_SHAKE_SHARE, _MISTAKEN_SHARE, _SHARP_SHARE = 0.55, 0.2, 0.05
_EXACT_SHARE = 0.25
_SECOND_DEPTH_SHARES = 0.3, 0.55  # Under a shake, and under missed focus.
_IN_FOCUS_SHARE, _BY_COLOUR_SHARE = 0.45, 0.15  # Of second depths, and of missed focus.
_LOG_KERNEL_ERRORS = math.log(0.004), math.log(0.05)  # The range that a diagnosis reports.
_REGION, _ERROR_FLOOR = 4, 2e-5  # Cells to a side of what is scored in decibels; an unseen error.
_HIGHLIGHT_ITERATIONS = 20


class Example(NamedTuple):
    """The verifier's inputs; and by cell, the error aα² − 2bα + c, in luminance and colour."""

    observed: Tensor
    restored: Tensor
    misfits: Tensor
    terms: Tensor


@torch.no_grad()
def draw_examples(random: Generator, pool: Pool) -> list[Example]:
    """A few scenes in one kind of light, restored together."""
    is_colour, is_linear = random.random() > _GREY_SHARE, random.random() < _LINEAR_SHARE
    factor = 2 if random.random() < _REDUCED_SHARE else 1
    side, count = factor * _SIDE, _PER_CASE // factor**2
    scenes = torch.stack([_scene(random, pool, side, is_colour) for _ in range(count)])
    # The restoration assumes sRGB's light or the stored values; a camera may have used neither.
    power = random.uniform(1, 3) if random.random() < _WRONG_CURVE_SHARE else None
    curve = SRGB if is_linear else None
    lights = scenes.relu() ** power if power else SRGB.to_light(scenes) if curve else scenes
    if is_linear and random.random() < _NIGHT_SHARE:
        lights = torch.stack([camera.with_lamps(random, each) for each in lights])

    def stored(light: Tensor) -> Tensor:
        return light.relu() ** (1 / power) if power else SRGB.from_light(light) if curve else light

    is_clean, given, shots, deviations = random.random() < _CLEAN_SHARE, [], [], []
    for light in lights:
        blurred, kernel = _blurred(random, light)
        level = random.uniform(0.002, 0.01) if is_clean else None
        shot, noise = photograph(
            random, stored(blurred), support.point(), real=not is_clean, linear=False, noise=level
        )
        given.append(kernel)
        shots.append(shot.clamp(0, 1))
        deviations.append(noise.deviation[: 1 + is_colour])
    observed, errors = torch.stack(shots), np.exp(random.uniform(*_LOG_KERNEL_ERRORS, count))
    noise = Noise(torch.cat(deviations, 1), torch.from_numpy(errors).float() * (not is_clean))
    problem = Deconvolution.of(
        observed,
        stacked := support.stacked(given),
        noise.with_error_floor(),
        circular=True,
        evidence=Evidence.of(observed, brighter=observed >= 1),
        curve=curve,
    )
    layers = separated(problem, _HIGHLIGHT_ITERATIONS)
    prior = LearnedPrior(precision="int8", steps=FEW_STEPS, sparse_inpainting=True)
    dim = deque(prior.iterate(layers.dim, observed), 1)[0]
    misfits = misfits_of(observed, layers.dim.residual(dim), stacked)
    found = observed, layers.scene(dim).clamp(0, 1), stored(lights).clamp(0, 1), misfits
    observed, restored, sharp, misfits = (avg_pool2d(each, factor) for each in found)
    change, wanted = restored - observed, sharp - observed
    terms = torch.cat([_inner(change, change), _inner(change, wanted), _inner(wanted, wanted)], 1)
    pictures = (each.expand(-1, 3, -1, -1).half() for each in (observed, restored))
    return list(map(Example, *pictures, misfits.half(), terms))


def fit(
    network: Verifier,
    examples: Sequence[Example],
    budget: Budget,
    rate: float = 1.0,
    batch: int = 20,
) -> None:
    """Maximise the mean PSNR of small regions."""
    random = budget.random()

    def loss() -> Tensor:
        chosen = (posed(random, *examples[n]) for n in random.integers(len(examples), size=batch))
        *planes, terms = (torch.stack(x).float() for x in zip(*chosen, strict=True))
        with fast_precision(terms.device):
            shares = network(*planes)
        return _decibels(shares, terms).mean()

    descend(network, loss, budget, rate)


@torch.no_grad()
def gains(network: Verifier, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
    """Each region's gain over the observation, in decibels: unverified, and verified."""
    terms = torch.stack([each.terms for each in examples])
    shares = torch.cat([network(*(x[None].float() for x in planes)) for *planes, _ in examples])
    before, whole, verified = (_decibels(each, terms) for each in (0 * shares, shares**0, shares))
    return (before - whole).flatten(), (before - verified).flatten()


def _decibels(shares: Tensor, terms: Tensor) -> Tensor:
    a, b, c = terms.split(2, 1)
    errors = (a * shares.square() - 2 * b * shares + c).sum(1)
    return 10 * (avg_pool2d(errors, _REGION).clamp_min(0) + _ERROR_FLOOR).log10()


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The mean product in each cell: that of the luminances, and the rest."""
    luminance = first.mean(1) * second.mean(1)
    return avg_pool2d(torch.stack((luminance, (first * second).mean(1) - luminance), 1), CELL)


def _scene(random: Generator, pool: Pool, side: int, is_colour: bool) -> Tensor:
    """Some are soft or striped in themselves, and so look like ringing when rightly restored."""
    scene = draw_patch(random, pool, side, is_colour)
    if random.random() < _STRIPED_SHARE:
        down, along = random.integers(-6, 7, 2) * (2 * math.pi / side)
        waves = (down * torch.arange(side)[:, None] + along * torch.arange(side)).sin()
        cover = two_regions(random, side, 0.6)
        striped = scene.mean((1, 2), keepdim=True) * (1 + random.uniform(0.1, 0.6) * waves)
        scene = scene.lerp(striped, cover * random.uniform(0.6, 1))
    if random.random() < _SOFT_SHARE:
        scene = _circular(scene, lens(random, random.uniform(2, 9)))
    if random.random() < _VIVID_SHARE:
        scene = scene.mean(0).lerp(scene, random.uniform(2, 4)).relu()
    if random.random() < _DARK_SHARE:
        scene = (scene - scene.mean()).relu() * random.uniform(1.5, 4)
    return scene


def _blurred(random: Generator, light: Tensor) -> tuple[Tensor, Tensor]:
    """The light under a blur that may differ by region or colour; and an estimate of that blur."""
    side = light.shape[-1]
    longest, is_shake = (
        _LONGEST_FRAME * side // _SIDE | 1,
        side > _SIDE or random.random() < _SHAKE_SHARE,
    )
    if is_shake:
        least = _LONGEST_FRAME // 2 if side > _SIDE else 4
        frames = 2 * random.integers(least, longest // 2 - 1, 2) + 1
        trail = max((shake(random, int(frame)) for frame in frames), key=length_of).numpy()
        trail = gaussian_filter(trail, random.exponential(0.5))
        true = support.reframed(torch.from_numpy(trail / trail.sum()).float(), 2, longest)
        near = mismeasured(random, true)
        given = true.lerp(mismeasured(random, true), random.random() ** 2)
    else:
        radius = math.exp(random.uniform(math.log(1.2), math.log(9)))
        true, near = lens(random, radius).float(), lens(random, radius * random.uniform(0.25, 1.6))
        given = kernels.disk(radius * math.exp(random.normal(-0.05, 0.15))).float()
    if random.random() < _EXACT_SHARE:
        given = true
    elif random.random() < _MISTAKEN_SHARE:
        given = mistaken(random, pad(true, [2] * 4), min(len(true) + 4, longest))
    blurred = light if random.random() < _SHARP_SHARE else _circular(light, true)
    if not is_shake and random.random() < _BY_COLOUR_SHARE:
        disks = (lens(random, radius * random.uniform(0.65, 1.35)) for _ in light)
        blurred = torch.stack(list(map(_circular, light, disks)))
    if random.random() < _SECOND_DEPTH_SHARES[not is_shake]:
        near = support.point() if random.random() < _IN_FOCUS_SHARE else near
        cover = _circular(two_regions(random, side, random.choice([0.6, 10])), near)
        blurred = blurred.lerp(_circular(light, near), cover)
    return blurred, support.reframed(given.float(), 0, longest)


def _circular(light: Tensor, kernel: Tensor) -> Tensor:
    centred = support.reframed(kernel.float(), 0, light.shape[-1] - 2)
    return apply_filter(light, transfer_function(centred, light.shape[-2:]))
