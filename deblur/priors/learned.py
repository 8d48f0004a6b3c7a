"""The learned prior as a solver, and the weights that ship with it."""

import copy
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from importlib.resources import files
from itertools import islice

import torch
from safetensors.torch import load
from torch import Tensor

from deblur.priors.network import Network
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.solvers.base import Solver

_FEWEST_GUESSES, _MOST_GUESSES, _HELD_STEPS = 5, 60, 3
# Training counted kernel error as noise, and its patches had less contrast than a whole image
# stretched to unit range. These two factors bring an image back to those terms.
_CONTRAST, _NOISE_SHARE = 0.7, 0.92


def network_from(weights: dict[str, Tensor]) -> Network:
    """A network with these weights, built without touching torch's random state."""
    with torch.device("meta"):
        network = Network()
    network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    return network.requires_grad_(False).to(memory_format=torch.channels_last)


@cache
def _packaged() -> Network:
    return network_from(load(files("deblur.priors").joinpath("weights.safetensors").read_bytes()))


@lru_cache(maxsize=4)
def _placed(network: Network, device: torch.device) -> Network:
    """The network on `device`, copied once and not for every tile."""
    return network if network.schedule.device == device else copy.deepcopy(network).to(device)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the device has bfloat16 instructions; emulation is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probe = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return device.type == "cpu" and probe is not None and bool(probe())


@dataclass(frozen=True)
class LearnedPrior(Solver):
    """Run a trained `Network`, by default the packaged one, for its fixed number of steps."""

    problem_type = Deconvolution
    network: Network = field(default_factory=_packaged, repr=False)

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        if x.shape[1] != 3:  # Channels that are not red, green and blue are separate pictures.
            floor = None if problem.floor is None else _as_grey(problem.floor)
            problem = replace(problem, observation=_as_grey(problem.observation), floor=floor)
        start = problem.observation
        if problem.floor is not None:
            start = _rough_scene(problem)
            problem = problem.completed_by(start)
        bfloat16 = x.dtype != torch.float64 and has_fast_bfloat16(x.device)
        scenes = _placed(self.network, x.device).unroll(
            _as_in_training(problem), bfloat16=bfloat16, start=_CONTRAST * start, held=_HELD_STEPS
        )
        return (scene.reshape(x.shape) / _CONTRAST for scene in scenes)


def _rough_scene(problem: Deconvolution) -> Tensor:
    """Total variation's guess, since the network alone fills a wide unknown margin badly."""
    margin = max(side.start for side in problem.frame)
    count = min(_MOST_GUESSES, max(_FEWEST_GUESSES, 2 * margin - 16))
    (last,) = deque(islice(TotalVariation().iterate(problem, problem.observation), count), 1)
    return last.x


def _as_in_training(problem: Deconvolution) -> Deconvolution:
    return replace(
        problem,
        observation=_CONTRAST * problem.observation,
        noise=_CONTRAST * _NOISE_SHARE * problem.noise,
        floor=None if problem.floor is None else _CONTRAST * problem.floor,
    )


def _as_grey(images: Tensor) -> Tensor:
    return images.flatten(0, 1)[:, None]
