"""The training loop, with checkpoints from which it resumes exactly."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from deblur.priors.network import Network
from deblur.training.checkpoints import load_checkpoint, save_checkpoint
from deblur.training.optimiser import Muon
from deblur.training.pool import Pool
from deblur.training.stages import Stage

_BATCHES_PER_STEP = 2


@dataclass
class Training:
    """A network and its optimisers, `done` steps into a run through `stages`.

    Each batch is drawn from the seed and the step's number, so a checkpoint needs no random state.
    """

    network: Network
    pool: Pool
    seed: int
    stages: tuple[Stage, ...]
    done: int = 0

    def __post_init__(self) -> None:
        self.network.requires_grad_().to(memory_format=torch.channels_last)
        self._recipe = self._digest()
        filters: list[Tensor] = []
        others: list[Tensor] = []
        for name, weight in self.network.denoiser.named_parameters():
            starts_as_a_correction = name.startswith(("tail", "step_"))
            (others if weight.ndim < 4 or starts_as_a_correction else filters).append(weight)
        scalars = [self.network.schedule, self.network.feedback]
        groups = [{"params": others, "lr": 7e-4}, {"params": scalars, "lr": 0.01}]
        self.optimisers = (
            Muon(filters, lr=7e-3, weight_decay=0.03),
            torch.optim.Adam(groups, betas=(0.9, 0.99)),
        )
        self._threads = ThreadPoolExecutor(_BATCHES_PER_STEP)
        self._peaks = [
            (group, group["lr"]) for each in self.optimisers for group in each.param_groups
        ]

    @property
    def steps(self) -> int:
        """The length of the whole run."""
        return sum(stage.steps for stage in self.stages)

    def step(self) -> float:
        """Take one step, and return its loss in decibels."""
        stage, done = self._position()
        for group, peak in self._peaks:
            group["lr"] = peak * stage.rate_after(done)
        losses, gradients = zip(
            *self._threads.map(self._differentiate, range(_BATCHES_PER_STEP)), strict=True
        )
        for weight, *parts in zip(self.network.parameters(), *gradients, strict=True):
            used = [part for part in parts if part is not None]  # A batch may leave out a step.
            weight.grad = torch.empty_like(weight).copy_(sum(used[1:], used[0])) if used else None
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for optimiser in self.optimisers:
                optimiser.step()
        self.done += 1
        return float(np.mean(losses) * 10 / np.log(10))

    def _position(self) -> tuple[Stage, int]:
        """The present stage, and how many of its steps are done."""
        done = self.done
        for stage in self.stages:
            if done < stage.steps:
                return stage, done
            done -= stage.steps
        raise RuntimeError("the run is complete")

    def _differentiate(self, part: int) -> tuple[float, tuple[Tensor | None, ...]]:
        stage, _ = self._position()
        random = np.random.default_rng([self.seed, self.done, part])
        loss = stage.loss(self.network, random, self.pool)
        weights = list(self.network.parameters())
        return loss.item(), torch.autograd.grad(loss, weights, allow_unused=True)

    def save(self, path: Path) -> None:
        """Write a checkpoint."""
        save_checkpoint(path, self.network, self.optimisers, recipe=self._recipe, done=self.done)

    def resume(self, path: Path) -> None:
        """Continue from a checkpoint of the same run."""
        self.done = int(load_checkpoint(path, self.network, self.optimisers, self._recipe)["done"])

    def _digest(self) -> str:
        """What a checkpoint must share with this run: its plan, pictures and first weights."""
        digest = hashlib.sha256(repr((self.seed, self.stages)).encode())
        digest.update(self.network.schedule.detach().cpu().numpy().tobytes())
        for picture in self.pool["photographs"]:
            digest.update(picture[::8, ::8].tobytes())
        return f"{digest.hexdigest()}/{len(self.pool['leaves'])}"
