"""The training loop of every network, and what one run may spend."""

import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from statistics import fmean
from typing import TypeVar

import torch
from numpy.random import Generator, default_rng
from safetensors.torch import save
from torch import Tensor, nn

from deblur.files.disk import atomic_write
from deblur.training.checkpoints import load_checkpoint, save_checkpoint
from deblur.training.optimiser import Muon
from deblur.training.pool import Track

Example = TypeVar("Example")

Loss = Callable[[int], Tensor]
"""Of a batch that it draws, for the step of that number."""

FINE_TUNING = 0.4
"""The share of their usual rate at which trained weights are moved."""

_BATCH_ON_A_CARD = 4  # So many times that on a processor.
_WARM_UP_STEPS = 50  # Or a tenth of a run that is too short for so many.
_MOST_REPLAYED = 4000  # Examples.


@dataclass(frozen=True)
class Budget:
    """A run ends after so many `steps` or `minutes`. Its `checkpoint` must have its `recipe`."""

    steps: int | None
    seed: int = 0
    minutes: float = torch.inf
    checkpoint: Path | None = None
    checkpoint_every: int = 250
    recipe: str = ""
    track: Track = lambda items, _: items
    say: Callable[[str], object] = lambda _: None

    def random(self) -> Generator:
        """A run that resumes draws new cases."""
        if self.checkpoint is None or not self.checkpoint.exists():
            return default_rng(self.seed)
        return default_rng([self.seed, zlib.crc32(self.checkpoint.read_bytes())])


def descend(network: nn.Module, loss: Loss, budget: Budget, rate: float = 1.0) -> None:
    """By Muon and Adam, at up to `rate` times their usual pace: warm up, then decay."""
    optimisers = _optimisers(network.requires_grad_().to(memory_format=torch.channels_last))
    peaks = [(group, rate * group["lr"]) for each in optimisers for group in each.param_groups]
    most, path = budget.steps or torch.inf, budget.checkpoint
    warm_up = min(_WARM_UP_STEPS, most / 10)
    done, spent, losses = 0, 0.0, []
    if path is not None and path.exists():
        notes = load_checkpoint(path, network, optimisers, budget.recipe)
        done, spent = int(notes["done"]), float(notes["seconds"])
        budget.say(f"Resuming from step {done}")
    began = time.monotonic() - spent
    steps = count(done) if budget.steps is None else range(done, budget.steps)
    for step in budget.track(steps, "Training"):
        if (left := 1 - max(step / most, spent / 60 / budget.minutes)) <= 0:
            return
        for group, peak in peaks:
            group["lr"] = peak * min((step + 1) / warm_up, left)
        network.zero_grad()
        torch.autograd.backward(value := loss(step))
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            losses.append(value.item())
            for optimiser in optimisers:
                optimiser.step()
        spent = time.monotonic() - began
        if path is not None and len(losses) == budget.checkpoint_every:
            save_checkpoint(
                path, network, optimisers, done=step + 1, seconds=spent, recipe=budget.recipe
            )
            budget.say(f"Step {step + 1}: loss {fmean(losses):.3f}")
            losses.clear()


def _optimisers(network: nn.Module) -> list[torch.optim.Optimizer]:
    """Muon's steps all have one size, which is too much for outputs and for corrections."""
    filters = [(name, w) for name, w in network.named_parameters() if w.ndim == 4][:-1]
    hidden = [w for name, w in filters if len(w) > 1 and not ("tail" in name or "step_" in name)]
    others = [w for w in network.parameters() if all(w is not each for each in hidden)]
    adam = torch.optim.Adam(others, 2e-3)
    return [Muon(hidden, lr=0.01, weight_decay=0.05), adam] if hidden else [adam]


def batch_on(device: torch.device, on_processor: int) -> int:
    """A graphics card wants more work in each call."""
    return on_processor * (1 if device.type == "cpu" else _BATCH_ON_A_CARD)


def replayed(
    random: Generator, fresh: Iterator[Example], batch: int, uses: float
) -> Iterator[list[Example]]:
    """Batches in which an example, being dear to make, comes about so many times."""
    held, made = deque[Example](maxlen=_MOST_REPLAYED), 0
    for step in count(1):
        wanted = max(batch, round(step * batch / uses))
        held.extend(islice(fresh, wanted - made))
        made = wanted
        # The later ones are drawn more often, as the earlier have been seen more.
        yield [held[int(len(held) * place**0.5)] for place in random.random(batch)]


def posed(random: Generator, *images: Tensor) -> list[Tensor]:
    """Apply the same random one of the eight flips and rotations to all `images`."""
    flips, turn = [dim for dim in (-2, -1) if random.random() < 0.5], random.random() < 0.5
    return [(image.mT if turn else image).flip(flips) for image in images]


def save_network(path: Path, network: nn.Module) -> None:
    """As float16."""
    with atomic_write(path) as file:
        file.write(save({name: w.half().contiguous() for name, w in network.state_dict().items()}))
