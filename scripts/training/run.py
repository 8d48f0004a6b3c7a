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

from deblur.errors import InputError
from deblur.files.disk import atomic_write, reading
from deblur.priors.learned import has_fast_bfloat16
from deblur.priors.network import Network
from scripts.training.batches import Batch, draw_batch
from scripts.training.optimiser import Muon
from scripts.training.scenes import Picture

_BATCHES_PER_STEP = 2
_WARM_UP_STEPS = 30
_DECAYING_SHARE = 0.8


@dataclass
class Training:
    """A network and its optimisers, `done` steps into a run of `steps`.

    Each batch is drawn from the seed and the step's number, so a checkpoint needs no random state.
    """

    network: Network
    pool: dict[str, list[Picture]]
    seed: int
    steps: int
    rate: float = 1.0
    done: int = 0

    def __post_init__(self) -> None:
        self.network.requires_grad_().to(memory_format=torch.channels_last)
        filters, others = [], []
        for name, weight in self.network.named_parameters():
            if weight.ndim == 4 and not name.startswith("tails"):
                filters.append(weight)
            elif name != "stiffness":
                others.append(weight)
        groups = [{"params": others, "lr": 6e-4}, {"params": [self.network.stiffness], "lr": 4e-3}]
        self.optimisers = (
            Muon(filters, lr=8e-3, weight_decay=0.03),
            torch.optim.Adam(groups, betas=(0.9, 0.99)),
        )
        self._threads = ThreadPoolExecutor(_BATCHES_PER_STEP)
        self._peaks = [
            (group, group["lr"]) for each in self.optimisers for group in each.param_groups
        ]

    def step(self) -> float:
        """Take one step, and return its loss in decibels."""
        warming, decaying = (self.done + 1) / _WARM_UP_STEPS, 1 - self.done / self.steps
        for group, peak in self._peaks:
            group["lr"] = self.rate * peak * min(1, warming, decaying / _DECAYING_SHARE)
        losses, gradients = zip(
            *self._threads.map(self._differentiate, range(_BATCHES_PER_STEP)), strict=True
        )
        for weight, first, *others in zip(self.network.parameters(), *gradients, strict=True):
            weight.grad = torch.empty_like(weight).copy_(sum(others, first))
        if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
            for optimiser in self.optimisers:
                optimiser.step()
        self.done += 1
        return float(np.mean(losses) * 10 / np.log(10))

    def _differentiate(self, part: int) -> tuple[float, tuple[Tensor, ...]]:
        device = self.network.stiffness.device
        batch = draw_batch(np.random.default_rng([self.seed, self.done, part]), self.pool, device)
        *_, scene = self.network.unroll(batch.problem, bfloat16=has_fast_bfloat16(device))
        loss = _loss(batch.problem.crop(scene), batch)
        return loss.item(), torch.autograd.grad(loss, list(self.network.parameters()))

    def save(self, path: Path) -> None:
        """Write a checkpoint."""
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for which, optimiser in enumerate(self.optimisers):
            for index, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{which}/{index}/{key}": value for key, value in state.items()}
        contiguous = {name: value.contiguous() for name, value in tensors.items()}
        with atomic_write(path) as file:
            file.write(save(contiguous, {"recipe": self._recipe(), "done": str(self.done)}))

    def resume(self, path: Path) -> None:
        """Continue from a checkpoint of the same run."""
        with reading(path, "checkpoint"):
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
            if metadata.get("recipe") != self._recipe():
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

    def _recipe(self) -> str:
        digest = hashlib.sha256(repr((self.seed, self.steps, self.rate)).encode())
        for picture in self.pool["photographs"]:
            digest.update(picture[::8, ::8].tobytes())
        return f"{digest.hexdigest()}/{len(self.pool['leaves'])}"


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {
        key.removeprefix(start): value for key, value in tensors.items() if key.startswith(start)
    }


def _loss(scene: Tensor, batch: Batch) -> Tensor:
    """Mean log error, which is PSNR, with a floor so that blank patches cannot dominate."""
    error = scene - batch.sharp
    # How far above white a highlight lies matters little, since it is clipped again.
    visible = scene.minimum(batch.ceiling) - batch.ceiling
    error = torch.where(batch.sharp > batch.ceiling, visible.lerp(error, 0.1), error)
    floor = (batch.problem.noise.flatten() / 2).square() + 2e-5
    return (error.square().mean((1, 2, 3)) + floor).log().mean()
