"""The training loop of the networks that diagnose and repair, and what one run may spend."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from numpy.random import Generator, default_rng
from safetensors.torch import save
from torch import Tensor, nn

from deblur.files.disk import atomic_write
from deblur.training.checkpoints import load_checkpoint, save_checkpoint
from deblur.training.optimiser import Muon
from deblur.training.pool import Track

_WARM_UP_STEPS = 50  # Or a tenth of a run that is too short for so many.
SECONDS_BETWEEN_CHECKPOINTS = 120


@dataclass(frozen=True)
class Budget:
    """A run ends after so many `steps` or `minutes`. Its `checkpoint` must have its `recipe`."""

    steps: int
    seed: int = 0
    minutes: float = torch.inf
    checkpoint: Path | None = None
    track: Track = lambda items, _: items
    recipe: str = ""

    def random(self) -> Generator:
        """A run that resumes draws new cases."""
        if self.checkpoint is None or not self.checkpoint.exists():
            return default_rng(self.seed)
        return default_rng([self.seed, zlib.crc32(self.checkpoint.read_bytes())])


def descend(
    network: nn.Module, loss: Callable[[], Tensor], budget: Budget, rate: float = 1.0
) -> None:
    """Minimise `loss`, which draws its own batch, by Muon and Adam; warm up, then decay."""
    network.requires_grad_().to(memory_format=torch.channels_last)
    *hidden, _ = (w for w in network.parameters() if w.ndim == 4)
    filters = [w for w in hidden if len(w) > 1]
    others = [w for w in network.parameters() if all(w is not each for each in filters)]
    optimisers = Muon(filters, lr=0.01, weight_decay=0.05), torch.optim.Adam(others, 2e-3)
    peaks = [(group, rate * group["lr"]) for each in optimisers for group in each.param_groups]
    warm_up, path = min(_WARM_UP_STEPS, budget.steps / 10), budget.checkpoint
    done, spent = 0, 0.0
    if path is not None and path.exists():
        notes = load_checkpoint(path, network, optimisers, budget.recipe)
        done, spent = int(notes["done"]), float(notes["seconds"])
    began, saved = time.monotonic() - spent, spent
    for step in budget.track(range(done, budget.steps), "Training"):
        spent = time.monotonic() - began
        if (left := 1 - max(step / budget.steps, spent / 60 / budget.minutes)) <= 0:
            return
        if path is not None and spent > saved + SECONDS_BETWEEN_CHECKPOINTS:
            saved = spent
            save_checkpoint(
                path, network, optimisers, done=step, seconds=spent, recipe=budget.recipe
            )
        for group, peak in peaks:
            group["lr"] = peak * min((step + 1) / warm_up, left)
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
