"""A network and its optimisers in one file, from which a run resumes."""

from collections.abc import Sequence
from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn
from torch.optim import Optimizer

from deblur.files.disk import atomic_write, reading
from deblur.ground.errors import InputError


def save_checkpoint(
    path: Path, network: nn.Module, optimisers: Sequence[Optimizer], **notes: object
) -> None:
    """The `notes` are kept as text."""
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
    for which, optimiser in enumerate(optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"{which}/{index}/{key}": value for key, value in state.items()}
    contiguous = {name: value.contiguous() for name, value in tensors.items()}
    with atomic_write(path) as file:
        file.write(save(contiguous, {name: str(value) for name, value in notes.items()}))


def load_checkpoint(
    path: Path, network: nn.Module, optimisers: Sequence[Optimizer], recipe: str
) -> dict[str, str]:
    """Its notes. It is refused unless it was saved with the same `recipe`."""
    with reading(path, "checkpoint"):
        with safe_open(path, "pt") as file:
            notes: dict[str, str] = file.metadata() or {}
        if notes.get("recipe") != recipe:
            raise InputError("it comes from other images or options; delete it to start afresh")
        tensors = load_file(path)
    network.load_state_dict(_under("network", tensors))
    for which, optimiser in enumerate(optimisers):
        weights = [weight for group in optimiser.param_groups for weight in group["params"]]
        for index, weight in enumerate(weights):
            optimiser.state[weight] = {
                key: value if key == "step" else torch.empty_like(weight).copy_(value)
                for key, value in _under(f"{which}/{index}", tensors).items()
            }
    return notes


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {
        key.removeprefix(start): value for key, value in tensors.items() if key.startswith(start)
    }
