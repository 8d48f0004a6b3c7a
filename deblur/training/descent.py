"""The training loop of the small networks that diagnose a blur."""

from collections.abc import Callable
from pathlib import Path

import torch
from numpy.random import Generator
from safetensors.torch import save
from torch import Tensor, nn

from deblur.files.disk import atomic_write
from deblur.training.optimiser import Muon
from deblur.training.pool import Track

_WARM_UP_STEPS = 50  # Or a tenth of a run that is too short for so many.


def descend(
    network: nn.Module, loss: Callable[[], Tensor], steps: int, track: Track, rate: float = 1.0
) -> None:
    """Minimise `loss`, which draws its own batch, by Muon and Adam; warm up, then decay."""
    network.to(memory_format=torch.channels_last)
    *hidden, _ = (w for w in network.parameters() if w.ndim == 4)
    filters = [w for w in hidden if len(w) > 1]
    others = [w for w in network.parameters() if all(w is not each for each in filters)]
    optimisers = Muon(filters, lr=0.01, weight_decay=0.05), torch.optim.Adam(others, 2e-3)
    peaks = [(group, rate * group["lr"]) for each in optimisers for group in each.param_groups]
    warm_up = min(_WARM_UP_STEPS, steps / 10)
    for step in track(range(steps), "Training"):
        for group, peak in peaks:
            group["lr"] = peak * min((step + 1) / warm_up, 1 - step / steps)
        network.zero_grad()
        torch.autograd.backward(loss())
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                optimiser.step()


def posed(random: Generator, *images: Tensor) -> list[Tensor]:
    """Apply the same random one of the eight flips and rotations to all `images`."""
    flips, turn = [dim for dim in (-2, -1) if random.random() < 0.5], random.random() < 0.5
    return [(image.mT if turn else image).flip(flips) for image in images]


def save_network(path: Path, network: nn.Module) -> None:
    """As float16."""
    with atomic_write(path) as file:
        file.write(save({name: w.half().contiguous() for name, w in network.state_dict().items()}))
