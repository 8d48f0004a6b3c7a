"""Train the repair network on its own iterates, under blurs that are misjudged as real ones are.

No gradient passes through a fit. Each step takes a few cases one round further.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.regions.depth import DISKS, disk_shares
from deblur.formation.neighbourhoods import local_mean
from deblur.formation.regional_blur import RegionalBlur
from deblur.priors.learned import LearnedPrior
from deblur.priors.repair import BOLDNESS, ROUNDS, Iterate, RepairNetwork, RoughBlur
from deblur.training.descent import Loss
from deblur.training.pool import Pool
from deblur.training.simulator.blurs import Movement
from deblur.training.simulator.exposure import in_depth, in_motion
from deblur.training.simulator.sampler import Sampler

_SIDE, _UNDER_WAY = 128, 12  # Pixels, and the batches of cases that are being restored.
_DEFOCUS_SHARE, _GREY_SHARE, _WRONG_GAMMA_SHARE = 0.25, 0.12, 0.4
_MISTAKEN_SHARE, _MISSED_SHARE = 0.06, 0.04  # Of the layers get a wrong motion, and none.
_OVERLOOKED_SHARE = 0.2  # Of the subjects get the motion of what lies round them.
_LONGEST = 5.0, 44.0  # Pixels.
_REGION = 16  # Pixels. Scored alone, a ghost on plain ground costs as much as it shows.
_UNSEEN_ERROR = 4e-5  # A mean square that is not worth lowering.
_ERRORS_WEIGHT, _FIRST_ROUND_WEIGHT = 0.5, 0.5
_PRIOR_STEP = 5  # The step of the learned prior that the network starts as.


@dataclass
class _Case:
    blur: RoughBlur
    sharp: Tensor
    iterate: Iterate
    rounds: int = 0


def from_prior() -> RepairNetwork:
    """One that denoises as the packaged prior does."""
    network, denoiser = RepairNetwork(), LearnedPrior().network.denoiser
    shared = {
        k: w for k, w in denoiser.state_dict().items() if not k.startswith(("head.w", "tail"))
    }
    network.load_state_dict(shared, strict=False)
    head, tail = denoiser.ends(_PRIOR_STEP)
    for weight in (
        network.head.weight,
        *network.tail.parameters(),
        *network.context[-1].parameters(),
    ):
        nn.init.zeros_(weight)
    network.head.weight.data[:, :24] = head[:, :24]
    network.tail.weight.data[:12] = tail
    return network


def loss_of(network: RepairNetwork, random: Generator, pool: Pool, batch: int) -> Loss:
    """The log of the squared error, and the Laplacian likelihood of both predicted errors."""
    fresh = _cases(random, pool, batch, network.head.weight.device)
    cases = [next(fresh) for _ in range(_UNDER_WAY * batch)]

    def loss(_: int) -> Tensor:
        places = random.choice(len(cases), batch, replace=False)
        chosen = [cases[place] for place in places]
        *seen, sharp, misfit = map(
            torch.cat, zip(*(_posed(random, c) for c in chosen), strict=True)
        )
        found: Iterate = network(*seen)
        weights = sharp.new_tensor([1 if c.rounds else _FIRST_ROUND_WEIGHT for c in chosen])
        for place, case, *parts in zip(places, chosen, *found, strict=True):
            case.iterate = Iterate(*(part.detach()[None] for part in parts))
            case.rounds += 1
            cases[place] = case if case.rounds < ROUNDS else next(fresh)
        error = found.scene - sharp
        squares = torch.stack((error.detach(), misfit), 1).square().mean(2)
        ratios = avg_pool2d(squares, 2).sqrt() / found.errors
        local = avg_pool2d(error.square().mean(1), _REGION).flatten(1) + _UNSEEN_ERROR
        decibels = (local.mean(1).log() + local.log().mean(1)) / 2
        return (weights * decibels).mean() + _ERRORS_WEIGHT * (ratios + found.errors.log()).mean()

    return loss


@torch.no_grad()
def _posed(random: Generator, case: _Case) -> tuple[Tensor, ...]:
    blur, boldness = case.blur, BOLDNESS * math.exp(random.normal(0, 0.2))
    fitted = blur.fitted(case.iterate, boldness) if case.rounds else blur.observed
    seen = blur.planes(case.iterate, fitted), blur.observed, case.iterate.scene, fitted
    return *seen, case.sharp, blur.observed - blur.blurred(case.sharp)


def _cases(random: Generator, pool: Pool, batch: int, device: torch.device) -> Iterator[_Case]:
    shape = _SIDE, _SIDE
    while True:
        draw, channels = Sampler(random, batch, device), 1 if random.random() < _GREY_SHARE else 3
        if random.random() < _DEFOCUS_SHARE:
            shots = in_depth(draw, pool, _SIDE, channels)
            blurs = [
                RegionalBlur(disk_shares(x.mean(0)), shape, CELL, DISKS) for x in shots.blurred
            ]
        else:
            shots, movements = in_motion(draw, pool, _SIDE, channels, random.uniform(*_LONGEST))
            blurs = [RegionalBlur(x, shape) for x in _misjudged(draw, movements, shots.coverage)]
        gammas = draw.uniform(1, 2.2).where(draw.chance(_WRONG_GAMMA_SHARE), shots.tone.gammas)
        pairs = (x.clamp(0, 1).expand(-1, 3, -1, -1).split(1) for x in (shots.blurred, shots.sharp))
        for seen, sharp, regions, gamma in zip(*pairs, blurs, gammas, strict=True):
            if regions.maps.any():
                regions.gamma = float(gamma)
                yield _Case(blur := RoughBlur.of(seen, regions), sharp, blur.start())


def _misjudged(draw: Sampler, movements: list[Movement], coverages: Tensor) -> Tensor:
    """``(N, 2, H, W)``: an estimate of the motion of about the layer that each pixel shows."""
    found, merits, roughness = list[Tensor](), list[Tensor](), draw.uniform(0.03, 0.3)
    for motion, coverage in zip((x.motion for x in movements), coverages.split(1, 1), strict=True):
        drift = torch.complex(*draw.smooth(_SIDE, 96, 2).split(1, 1))
        scale = 1 + draw.log_uniform(0.005, 0.09) * (draw.vector() + 0.7 * drift)
        estimate = motion * scale + 0.25 * draw.vector() * (motion != 0)
        wrong = 0.6 * motion * draw.vector() + draw.uniform(3, 14) * draw.heading()
        estimate = wrong.where(draw.chance(_MISTAKEN_SHARE), estimate) * ~draw.chance(_MISSED_SHARE)
        # An outline is found only roughly, and takes in most of the smear.
        merit = local_mean(avg_pool2d(coverage, 4), 3)
        merit = nn.functional.interpolate(merit, scale_factor=4, mode="bilinear")
        merit = merit * torch.where(estimate != 0, draw.log_uniform(1, 5), 1)
        merit = merit - 9 * draw.chance(_OVERLOOKED_SHARE if merits else _OVERLOOKED_SHARE / 3)
        merits.append(merit + roughness * draw.smooth(_SIDE, 20) * coverage.amax((2, 3), True))
        found.append(estimate)
    best = torch.cat(merits, 1).argmax(1, keepdim=True)
    chosen = torch.cat(found, 1).gather(1, best)
    return torch.cat((chosen.imag, chosen.real), 1)
