"""Train the light prior, which starts as the packaged one with its weaker features cut out."""

import copy
from collections import defaultdict

import torch
from numpy.random import Generator
from torch import Tensor, nn

from deblur.priors.learned import LIGHT_START, LearnedPrior, with_initial_estimate
from deblur.priors.light import LightNetwork
from deblur.priors.network import FEWEST_STEPS, opponent_basis
from deblur.priors.unet import Residual, UNet
from deblur.training.descent import Loss
from deblur.training.objectives import prior
from deblur.training.pool import Pool
from deblur.training.simulator.sampler import Sampler

_PATCH, _LONGEST_KERNEL, _LEVELS = 80, 23, (0.005, 0.03)
_BORDER = 4  # Pixels where a patch wraps round, as no picture does.
_COLOUR_SHARE, _INITIAL_ITERATIONS = 0.8, 8
_PROBES = 12  # Batches that show which features are strong.

Moments = dict[nn.Module, Tensor]


def loss_of(network: LightNetwork, random: Generator, pool: Pool, batch: int) -> Loss:
    """As the learned prior's, but only under the short kernels that it is for."""

    def error() -> Tensor:
        draw = Sampler(random, batch // 2, network.schedule.device)
        channels = 3 if random.random() < _COLOUR_SHARE else 1
        drawn = prior.Batch.drawn(draw, pool, channels, _PATCH, _LONGEST_KERNEL, _LEVELS)
        problem, start = with_initial_estimate(
            drawn.layers.dim, _INITIAL_ITERATIONS, LIGHT_START, True
        )
        *_, canvas = network.unroll(problem, start, "bfloat16", sparse_inpainting=True)
        return drawn.error(canvas, _BORDER)

    return lambda _: (error() + error()) / 2


@torch.no_grad()
def from_prior(pool: Pool) -> LightNetwork:
    """Each residual stream keeps its principal components, and each block its strongest units."""
    source, light = copy.deepcopy(LearnedPrior().network), LightNetwork()
    moments: Moments = defaultdict(lambda: torch.zeros(()))

    def record(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        features = inputs[0].transpose(0, 1).flatten(1).float()
        moments[layer] = moments[layer] + features @ features.T / features.shape[1]

    for layer in source.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.register_forward_pre_hook(record)
    for step in range(_PROBES):
        prior.loss_of(source, 0, pool, 2, 0)(step)
    light.schedule.copy_(source.schedule[list(FEWEST_STEPS)])
    light.feedback.copy_(source.feedback[list(FEWEST_STEPS)])
    for step, target in zip(FEWEST_STEPS, light.denoisers, strict=True):
        assert isinstance(target, UNet)
        _prune(source.denoiser, step, target, moments)
    return light


def _prune(source: UNet, step: int, target: UNet, moments: Moments) -> None:
    def principal(layers: list[nn.Module], count: int) -> Tensor:
        basis: Tensor = torch.linalg.eigh(sum(moments[each] for each in layers)).eigenvectors
        return basis.T[-count:]

    def mapped(weight: Tensor, outputs: Tensor, inputs: Tensor) -> Tensor:
        return torch.einsum("ao,oiyx,bi->abyx", outputs, weight, inputs)

    fine = principal(
        [source.encoder.first, source.down, source.decoder.first], len(target.head.weight)
    )
    coarse = principal([source.get_submodule("middle.0.first"), source.up], len(target.down.weight))
    head, tail = source.ends(step)
    # The light prior sees RGB, where this one sees luminance and colour.
    colours = torch.kron(opponent_basis(head).T.contiguous(), torch.eye(4))
    inputs = torch.block_diag(colours, colours, torch.eye(head.shape[1] - 2 * len(colours)))
    weights = {
        "head.weight": mapped(head, fine, inputs),
        "down.weight": mapped(source.down.weight, coarse, fine),
        "up.weight": mapped(source.up.weight, coarse, fine),
        "tail.weight": mapped(tail, 3 * colours, fine),
    }
    for name, basis in (("head", fine), ("down", coarse), ("up", fine)):
        weights[f"{name}.bias"] = basis @ source.get_parameter(f"{name}.bias")
    for name, block in target.named_modules():
        if isinstance(block, Residual):
            whole, basis = source.get_submodule(name), coarse if "middle" in name else fine
            assert isinstance(whole, Residual)
            first, second = whole.first, whole.second
            strength = moments[second].diag() * second.weight.square().sum((0, 2, 3))
            units = torch.eye(len(strength))[strength.topk(len(basis)).indices]
            weights[f"{name}.first.weight"] = mapped(first.weight, units, basis)
            weights[f"{name}.first.bias"] = units @ whole.get_parameter("first.bias")
            weights[f"{name}.second.weight"] = mapped(second.weight, basis, units)
    target.load_state_dict(weights, strict=False)
