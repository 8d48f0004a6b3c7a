"""Train the networks of a blind estimate on sharp images. See docs/model-card.md."""

import copy
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Annotated, TypeVar

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import torch
import typer
from numpy.random import Generator, default_rng

from deblur.cli import console
from deblur.diagnosis.blind.backbone import packaged
from deblur.diagnosis.blind.fitting.networks import FittingNetworks, PolishingNetworks
from deblur.diagnosis.blind.scoring.blur_map_network import BlurMapNetwork
from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer
from deblur.files.disk import prepare_folder
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.priors.repair import RepairNetwork
from deblur.restoration.verifier import Verifier
from deblur.training import blur_map, fitting, verifier
from deblur.training.descent import Budget, descend, save_network
from deblur.training.folder import read_folder
from deblur.training.layers import reader, repair
from deblur.training.layers import scorer as region_scorer
from deblur.training.pool import Pool, build_pool
from deblur.training.population import calibrating
from deblur.training.population.trials import Trial
from deblur.training.scenes import Picture
from deblur.training.scorer import run as scorer

Item = TypeVar("Item")
Module = TypeVar("Module", bound=torch.nn.Module)

_FINE_TUNING_RATE = 0.4
_GENERATED, _HELD_OUT_EVERY = 240, 16
_BATCH_ON_A_CARD = 4  # So many times that on a processor.


@dataclass(frozen=True)
class Run:
    """What one command trains on, and with."""

    pictures: list[Picture]
    work: Path
    budget: Budget
    cases: int
    fine_tune: bool
    device: torch.device

    @cached_property
    def pool(self) -> Pool:
        """With generated scenes."""
        generated = min(self.cases or _GENERATED, _GENERATED)
        return build_pool(self.pictures, self.budget.seed, generated, console.track)

    @property
    def rate(self) -> float:
        """Trained weights are moved more gently."""
        return _FINE_TUNING_RATE if self.fine_tune else 1.0

    def batch(self, on_processor: int) -> int:
        """For its device."""
        return on_processor * (1 if self.device.type == "cpu" else _BATCH_ON_A_CARD)

    def start(self, kind: type[Module], name: str) -> Module:
        """A new network, or the packaged one."""
        return _packaged(kind, name) if self.fine_tune else kind()

    def drawn(self, draw: Callable[[Generator], list[Item]]) -> tuple[list[Item], list[Item]]:
        """The examples to train on, and those to hold out."""
        return _simulate(lambda case: draw(default_rng([self.budget.seed, case])), self.cases)


def _motion_reader(run: Run) -> MotionReader:
    network = run.start(MotionReader, "motion_reader").to(run.device)
    loss = reader.loss_of(network, run.budget.random(), run.pool, run.batch(24))
    descend(network, loss, run.budget, run.rate)
    return network


def _region_scorer(run: Run) -> RegionScorer:
    network = run.start(RegionScorer, "region_scorer").to(run.device)
    reads = packaged(MotionReader, "motion_reader", run.device)
    loss = region_scorer.loss_of(network, reads, run.budget.random(), run.pool, run.batch(4))
    descend(network, loss, run.budget, run.rate)
    return network


def _repair(run: Run) -> RepairNetwork:
    network = _packaged(RepairNetwork, "repair") if run.fine_tune else repair.from_prior()
    loss = repair.loss_of(network.to(run.device), run.budget.random(), run.pool, run.batch(4))
    descend(network, loss, run.budget, repair.RATE * run.rate)
    return network


def _scorer(run: Run) -> KernelScorer:
    stored = partial(scorer.stored_candidate_sets, run.work, run.pool, run.budget.seed)
    kept, held_out = _simulate(stored, run.cases)
    scorer.fit(network := run.start(KernelScorer, "scorer"), kept, run.budget, run.rate)
    share = scorer.selection_accuracy(network, held_out)
    console.say(f"Of {len(held_out)} held-out picks, {share:.0%} were good")
    return network


def _blur_map(run: Run) -> BlurMapNetwork:
    pool = run.pool
    kept, held_out = run.drawn(lambda random: [blur_map.draw_example(random, pool)])
    blur_map.fit(network := run.start(BlurMapNetwork, "blur_map"), kept, run.budget)
    share = blur_map.radius_accuracy(network, held_out)
    console.say(f"Of the held-out cells, {share:.0%} were read to within a step")
    return network


def _verifier(run: Run) -> Verifier:
    kept, held_out = run.drawn(partial(verifier.draw_examples, pool=run.pool))
    verifier.fit(network := run.start(Verifier, "verifier"), kept, run.budget, run.rate)
    both = zip(("Unverified", "Verified"), verifier.gains(network, held_out), strict=True)
    for name, gains in both:
        harmed = (gains < -1).float().mean()
        console.say(f"{name}, held-out regions gain {gains.mean():.2f} dB; {harmed:.1%} lose 1 dB")
    return network


def _fitting(run: Run) -> FittingNetworks:
    fitting.fit(network := run.start(FittingNetworks, "fitting"), run.pool, run.budget)
    return network


def _polishing(run: Run) -> PolishingNetworks:
    network = _packaged(PolishingNetworks, "polishing" if run.fine_tune else "fitting")
    fitting.fit(network, run.pool, run.budget, _FINE_TUNING_RATE)
    return network


def _calibration(run: Run) -> Calibration:
    seed = run.budget.seed + 1  # The benchmark's population has seed 0.
    trials = _simulate(lambda case: [Trial.cached(run.work, run.pictures, seed, case)], run.cases)
    table = calibrating.Table.of([*chain(*trials)])
    calibrating.fit(network := Calibration(), table, run.budget.steps)
    return network


# How each is made, and its usual steps and cases. With no cases, they are simulated as it learns.
_RECIPES: dict[str, tuple[Callable[[Run], torch.nn.Module], int, int]] = {
    "motion-reader": (_motion_reader, 8000, 0),
    "region-scorer": (_region_scorer, 4000, 0),
    "repair": (_repair, 10000, 0),
    "fitting": (_fitting, 24000, 0),
    "polishing": (_polishing, 12000, 0),
    "scorer": (_scorer, 8000, 800),
    "blur-map": (_blur_map, 6000, 10000),
    "verifier": (_verifier, 3000, 1200),
    "calibration": (_calibration, 400, 207),
}


def train(
    network: Annotated[str, typer.Argument(help=", ".join(_RECIPES))],
    folder: Annotated[Path, typer.Argument(help="Sharp images.")],
    work: Annotated[Path, typer.Argument(help="Gets the weights, and a checkpoint on the way.")],
    steps: Annotated[int | None, typer.Option(min=1)] = None,
    minutes: Annotated[float | None, typer.Option(min=0.01, help="Train for so long.")] = None,
    cases: Annotated[int | None, typer.Option(min=2, help="Blurs to simulate first.")] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    fine_tune: Annotated[bool, typer.Option(help="Start from the packaged weights.")] = False,
    device: Annotated[str, typer.Option(help="For the first three networks.")] = "auto",
) -> None:
    """Train one network. The same command resumes a run that was interrupted."""
    if network not in _RECIPES:
        raise InputError(f"there is no network {network!r}; choose from {', '.join(_RECIPES)}")
    make, usual_steps, usual_cases = _RECIPES[network]
    output = work / f"{network.replace('-', '_')}.safetensors"
    if output.exists():
        raise InputError(f"{output} exists; move it away first")
    prepare_folder(work)
    torch.manual_seed(seed)
    checkpoint = output.with_suffix(".checkpoint")
    steps = steps or (sys.maxsize if minutes and network != "calibration" else usual_steps)
    recipe = repr((folder.resolve(), cases, seed, fine_tune))
    budget = Budget(steps, seed, minutes or torch.inf, checkpoint, console.track, recipe)
    pictures = read_folder(folder, console.track, console.warn)
    run = Run(pictures, work, budget, cases or usual_cases, fine_tune, choose_device(device))
    save_network(output, make(run))
    checkpoint.unlink(missing_ok=True)
    console.say(f"Wrote {output}")


def _packaged(kind: type[Module], name: str) -> Module:
    return copy.deepcopy(packaged(kind, name, torch.device("cpu"))).requires_grad_()


def _simulate(draw: Callable[[int], list[Item]], cases: int) -> tuple[list[Item], list[Item]]:
    """Those to train on, and those to hold out."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Cases are small, and scale better side by side.
    with ThreadPoolExecutor(threads) as workers:
        drawn = workers.map(draw, range(cases))
        found = [next(drawn) for _ in console.track(range(cases), "Simulating")]
    torch.set_num_threads(threads)
    held_out = found[::_HELD_OUT_EVERY]
    del found[::_HELD_OUT_EVERY]
    return list(chain(*found)), list(chain(*held_out))


if __name__ == "__main__":
    with console.reporting_errors():
        typer.run(train)
