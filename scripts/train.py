"""Train the packaged networks, all but the learned prior. See docs/model-card.md."""

import copy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
import typer
from numpy.random import Generator

from deblur.cli import console
from deblur.diagnosis.blind.fitting.networks import FittingNetworks, PolishingNetworks
from deblur.diagnosis.blind.scoring.blur_map_network import BlurMapNetwork
from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer
from deblur.files.disk import prepare_folder
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.priors.light import LightNetwork
from deblur.priors.packaged import packaged
from deblur.priors.repair import RepairNetwork
from deblur.restoration.verifier import Verifier
from deblur.training.descent import FINE_TUNING, Budget, Loss, batch_on, descend, save_network
from deblur.training.folder import digest_of, read_folder
from deblur.training.objectives import (
    blur_map,
    calibration,
    fitting,
    kernel_scorer,
    light_prior,
    motion_reader,
    prior,
    region_scorer,
    repair,
    verifier,
)
from deblur.training.pool import Pool, build_pool


class Recipe(NamedTuple):
    """How a network is made. Those that fit kernels keep them, and so their cases, on the CPU."""

    kind: type[torch.nn.Module]
    loss_of: Callable[[Any, Generator, Pool, int], Loss]
    steps: int
    batch: int
    rate: float = 1.0
    start: Callable[[Pool], torch.nn.Module] | None = None
    is_for_cpu: bool = False


def _packaged(kind: type[torch.nn.Module], name: str, *_: Pool) -> torch.nn.Module:
    return copy.deepcopy(packaged(kind, name, torch.device("cpu")))


_FROM_FITTING = partial(_packaged, PolishingNetworks, "fitting")
RECIPES = {
    "light-prior": Recipe(
        LightNetwork, light_prior.loss_of, 12000, 6, prior.RATE, light_prior.from_prior
    ),
    "motion-reader": Recipe(MotionReader, motion_reader.loss_of, 8000, 24),
    "region-scorer": Recipe(RegionScorer, region_scorer.loss_of, 4000, 4),
    "repair": Recipe(RepairNetwork, repair.loss_of, 10000, 4, 0.35, lambda _: repair.from_prior()),
    "blur-map": Recipe(BlurMapNetwork, blur_map.loss_of, 6000, 14),
    "verifier": Recipe(Verifier, verifier.loss_of, 3000, 20),
    "fitting": Recipe(FittingNetworks, fitting.loss_of, 24000, 6, 0.6, is_for_cpu=True),
    "polishing": Recipe(PolishingNetworks, fitting.loss_of, 12000, 5, 0.24, _FROM_FITTING, True),
    "scorer": Recipe(KernelScorer, kernel_scorer.loss_of, 8000, 8, is_for_cpu=True),
    "calibration": Recipe(Calibration, calibration.loss_of, 2000, 16, 2, calibration.new, True),
}


def train(
    network: Annotated[str, typer.Argument(help=", ".join(RECIPES))],
    folder: Annotated[Path, typer.Argument(help="Sharp images.")],
    work: Annotated[Path, typer.Argument(help="Gets the weights, and a checkpoint on the way.")],
    steps: Annotated[int | None, typer.Option(min=1)] = None,
    minutes: Annotated[float | None, typer.Option(min=0.01, help="Train for so long.")] = None,
    generated: Annotated[int, typer.Option(min=1, help="Dead-leaves scenes to draw.")] = 240,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    fine_tune: Annotated[bool, typer.Option(help="Start from the packaged weights.")] = False,
    device: str = "auto",
) -> None:
    """Train one network. The same command resumes a run that was interrupted."""
    if network not in RECIPES:
        raise InputError(f"there is no network {network!r}; choose from {', '.join(RECIPES)}")
    recipe, name = RECIPES[network], network.replace("-", "_")
    output = work / f"{name}.safetensors"
    if output.exists():
        raise InputError(f"{output} exists; move it away first")
    prepare_folder(work)
    torch.manual_seed(seed)
    place = choose_device("cpu" if recipe.is_for_cpu else device)
    pictures = read_folder(folder, console.track, console.warn)
    pool = build_pool(pictures, seed, generated, console.track)
    budget = Budget(
        steps or (None if minutes else recipe.steps),
        seed,
        minutes or torch.inf,
        checkpoint := output.with_suffix(".checkpoint"),
        recipe=digest_of(pictures, (seed, generated, fine_tune)),
        track=console.track,
        say=console.say,
    )
    start = partial(_packaged, recipe.kind, name) if fine_tune else recipe.start
    learner = (recipe.kind() if start is None else start(pool)).to(place)
    loss = recipe.loss_of(learner, budget.random(), pool, batch_on(place, recipe.batch))
    descend(learner, loss, budget, recipe.rate * (FINE_TUNING if fine_tune else 1))
    save_network(output, learner)
    checkpoint.unlink(missing_ok=True)
    console.say(f"Wrote {output}")


if __name__ == "__main__":
    with console.reporting_errors():
        typer.run(train)
