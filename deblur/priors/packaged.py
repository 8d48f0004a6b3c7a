"""The trained networks that ship with the package."""

import copy
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, TypeVar, cast

import torch
from safetensors.torch import load
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def packaged(kind: type[Module], name: str, device: torch.device) -> Module:
    """A network of this kind, with the weights of that name."""
    network: Module = _loaded(cast(Any, kind), name)
    return placed(network, device)


def placed(network: Module, device: torch.device) -> Module:
    """The network on `device`, copied once and not for every tile."""
    return network if next(network.parameters()).device == device else _copied(network, device)


def filled_with(kind: type[Module], weights: dict[str, Tensor]) -> Module:
    """A network with these weights, built without touching torch's random state."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        network = kind()
    network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    return network.requires_grad_(False).to(memory_format=torch.channels_last)


@cache
def _loaded(kind: type, name: str) -> Any:
    stored = files("deblur").joinpath(f"weights/{name}.safetensors")
    return filled_with(kind, load(stored.read_bytes()))


@lru_cache(maxsize=16)
def _copied(network: nn.Module, device: torch.device) -> Any:
    return copy.deepcopy(network).to(device)
