"""The training loop, with checkpoints from which it resumes exactly."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save
from torch import Tensor

from deblur.files.disk import atomic_write, reading
from deblur.ground.errors import InputError
from deblur.priors.network import Network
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
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for which, optimiser in enumerate(self.optimisers):
            for index, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{which}/{index}/{key}": value for key, value in state.items()}
        contiguous = {name: value.contiguous() for name, value in tensors.items()}
        with atomic_write(path) as file:
            file.write(save(contiguous, {"recipe": self._recipe, "done": str(self.done)}))

    def resume(self, path: Path) -> None:
        """Continue from a checkpoint of the same run."""
        with reading(path, "checkpoint"):
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
            if metadata.get("recipe") != self._recipe:
                raise InputError("it comes from other images or options; delete it to start afresh")
            tensors, self.done = load_file(path), int(metadata["done"])
        self.network.load_state_dict(_under("network", tensors))
        for which, optimiser in enumerate(self.optimisers):
            weights = [weight for group in optimiser.param_groups for weight in group["params"]]
            for index, weight in enumerate(weights):
                optimiser.state[weight] = {
                    key: value if key == "step" else torch.empty_like(weight).copy_(value)
                    for key, value in _under(f"{which}/{index}", tensors).items()
                }

    def _digest(self) -> str:
        """What a checkpoint must share with this run: its plan, pictures and first weights."""
        digest = hashlib.sha256(repr((self.seed, self.stages)).encode())
        digest.update(self.network.schedule.detach().cpu().numpy().tobytes())
        for picture in self.pool["photographs"]:
            digest.update(picture[::8, ::8].tobytes())
        return f"{digest.hexdigest()}/{len(self.pool['leaves'])}"


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {
        key.removeprefix(start): value for key, value in tensors.items() if key.startswith(start)
    }
