"""Train the verifier on restorations of simulated photographs, under right and wrong kernels."""

import math
from collections import deque
from itertools import chain, count
from typing import NamedTuple

import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.backbone import CELL
from deblur.feasibility import kernels
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.highlights import separated
from deblur.formation.noise import Noise
from deblur.formation.tone import SRGB
from deblur.ground.devices import fast_precision
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEW_STEPS
from deblur.restoration.verifier import Verifier, misfits_of
from deblur.training.descent import Loss, posed, replayed
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import blended, convolution
from deblur.training.simulator.camera import Laboratory
from deblur.training.simulator.exposure import expose
from deblur.training.simulator.kernels import length_of, lens, mismeasured, mistaken, shake
from deblur.training.simulator.sampler import Sampler
from deblur.training.simulator.scene import Scene, Tone

_SIDE, _PER_CASE, _USES = 128, 4, 15
_LONGEST_FRAME = 61  # Pixels, at the scale that is verified.
_GREY_SHARE, _LINEAR_SHARE, _WRONG_CURVE_SHARE = 0.2, 0.6, 0.3
_REDUCED_SHARE = 0.3  # Of the cases have a shake so long that they are verified at half size.
_CLEAN_SHARE = 0.2  # Have little noise and no processing, so their kernel is taken for exact.
_SHAKE_SHARE, _MISTAKEN_SHARE, _SHARP_SHARE, _SUBJECT_SHARE = 0.55, 0.2, 0.05, 0.35
_EXACT_SHARE = 0.25
_IN_FOCUS_SHARE, _VARYING_SHARE = 0.45, 0.2  # Of the subjects, and of the cases.
_KERNEL_ERRORS = 0.004, 0.05  # The range that a diagnosis reports.
_REGION, _ERROR_FLOOR = 4, 2e-5  # Cells to a side of what is scored in decibels; an unseen error.
_HIGHLIGHT_ITERATIONS = 20


class Example(NamedTuple):
    """The verifier's inputs; and by cell, the error aα² − 2bα + c, in luminance and colour."""

    observed: Tensor
    restored: Tensor
    misfits: Tensor
    terms: Tensor


def loss_of(network: Verifier, random: Generator, pool: Pool, batch: int) -> Loss:
    """Less the mean PSNR of small regions."""
    device = next(network.parameters()).device
    fresh = chain.from_iterable(_examples(random, pool, device) for _ in count())
    batches = replayed(random, fresh, batch, _USES)

    def loss(_: int) -> Tensor:
        chosen = (posed(random, *each) for each in next(batches))
        *planes, terms = (torch.stack(x).float() for x in zip(*chosen, strict=True))
        with fast_precision(device):
            shares = network(*planes)
        a, b, c = terms.split(2, 1)
        errors = avg_pool2d((a * shares.square() - 2 * b * shares + c).sum(1), _REGION)
        return 10 * (errors.clamp_min(0) + _ERROR_FLOOR).log10().mean()

    return loss


@torch.no_grad()
def _examples(random: Generator, pool: Pool, device: torch.device) -> list[Example]:
    """A few scenes in one kind of light, restored together."""
    factor = 2 if random.random() < _REDUCED_SHARE else 1
    side, draw = factor * _SIDE, Sampler(random, _PER_CASE // factor**2, device)
    is_linear, is_clean, is_grey = random.random(3) < (_LINEAR_SHARE, _CLEAN_SHARE, _GREY_SHARE)
    # The restoration assumes sRGB's light or the stored values; a camera may have used neither.
    is_wrong = random.random() < _WRONG_CURVE_SHARE
    tone = Tone.drawn(draw) if is_wrong else Tone.exact(draw, is_linear)
    scene = Scene.drawn(draw, pool, side, 1 if is_grey else 3, (_SUBJECT_SHARE,), tone=tone)
    true, near, given = zip(*(_kernels(random, side) for _ in range(draw.count)), strict=True)
    far, subject = convolution(true), convolution(near)
    far = blended(draw, far, subject) if random.random() < _VARYING_SHARE else far
    camera = Laboratory(draw.uniform(0.002, 0.01)) if is_clean else None
    shots = expose(draw, scene, [far, subject], side, camera)
    errors = draw.log_uniform(*_KERNEL_ERRORS).flatten() * (not is_clean)
    problem = Deconvolution.of(
        observed := shots.blurred.clamp(0, 1),
        stacked := support.stacked(given).to(device),
        Noise(shots.noise.deviation, errors).with_error_floor(),
        circular=True,
        evidence=Evidence.of(observed, brighter=observed >= 1),
        curve=SRGB if is_linear else None,
    )
    layers = separated(problem, _HIGHLIGHT_ITERATIONS)
    prior = LearnedPrior(precision="int8", steps=FEW_STEPS, sparse_inpainting=True)
    dim = deque(prior.iterate(layers.dim, observed), 1)[0]
    misfits = misfits_of(observed, layers.dim.residual(dim), stacked)
    found = observed, layers.scene(dim).clamp(0, 1), shots.sharp.clamp(0, 1), misfits
    observed, restored, sharp, misfits = (avg_pool2d(each, factor) for each in found)
    change, wanted = restored - observed, sharp - observed
    terms = torch.cat([_inner(change, change), _inner(change, wanted), _inner(wanted, wanted)], 1)
    pictures = (each.expand(-1, 3, -1, -1).half() for each in (observed, restored))
    return list(map(Example, *pictures, misfits.half(), terms))


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The mean product in each cell: that of the luminances, and the rest."""
    luminance = first.mean(1) * second.mean(1)
    return avg_pool2d(torch.stack((luminance, (first * second).mean(1) - luminance), 1), CELL)


def _kernels(random: Generator, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """The ground's, the subject's, and an estimate of the first."""
    longest = _LONGEST_FRAME * side // _SIDE | 1
    if side > _SIDE or random.random() < _SHAKE_SHARE:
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
    true = support.point() if random.random() < _SHARP_SHARE else true
    near = support.point() if random.random() < _IN_FOCUS_SHARE else near
    return true, near, support.reframed(given.float(), 0, longest)
