"""Train the networks of a blind estimate on sharp images. See docs/model-card.md."""

import copy
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Annotated, TypeVar

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import torch
import typer

from deblur.cli import console
from deblur.diagnosis.blind.backbone import packaged
from deblur.diagnosis.blind.fitting.networks import FittingNetworks, PolishingNetworks
from deblur.diagnosis.blind.scoring.blur_map_network import BlurMapNetwork
from deblur.diagnosis.blind.scoring.calibration import Calibration
from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.files.disk import prepare_folder
from deblur.ground.errors import InputError
from deblur.restoration.verifier import Verifier
from deblur.training import blur_map, fitting, verifier
from deblur.training.descent import save_network
from deblur.training.folder import read_folder
from deblur.training.pool import Pool, build_pool
from deblur.training.population import calibrating
from deblur.training.population.trials import Trial
from deblur.training.scenes import Picture
from deblur.training.scorer import run as scorer

Item = TypeVar("Item")
Module = TypeVar("Module", bound=torch.nn.Module)
Folder = Annotated[Path, typer.Argument(help="Sharp images.")]
Work = Annotated[Path, typer.Argument(help="Gets the weights.")]
Cases = Annotated[int, typer.Option(help="Blurs to simulate.", min=2)]
Steps = Annotated[int, typer.Option(min=1)]
Seed = Annotated[int, typer.Option(min=0)]
FineTune = Annotated[bool, typer.Option(help="Start from the packaged weights.")]

_FINE_TUNING_RATE = 0.4
_GENERATED, _HELD_OUT_EVERY = 240, 16

app = typer.Typer(add_completion=False, help=__doc__)


@app.command("scorer")
def train_scorer(
    folder: Folder,
    work: Work,
    cases: Cases = 800,
    steps: Steps = 8000,
    seed: Seed = 0,
    fine_tune: FineTune = False,
) -> None:
    """Train the kernel scorer. A second run reuses the examples simulated so far."""
    output = work / "scorer.safetensors"
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = _simulate(
        lambda case: scorer.stored_candidate_sets(work, pool, seed, case), cases
    )
    network = _start(KernelScorer, "scorer", fine_tune)
    scorer.fit(network, kept, steps, seed, console.track, _FINE_TUNING_RATE if fine_tune else 1)
    save_network(output, network)
    share = scorer.selection_accuracy(network, held_out)
    console.say(f"Wrote {output}; of {len(held_out)} held-out picks, {share:.0%} were good")


@app.command("blur-map")
def train_blur_map(
    folder: Folder, work: Work, cases: Cases = 10000, steps: Steps = 6000, seed: Seed = 0
) -> None:
    """Train the blur-map network."""
    output = work / "blur_map.safetensors"
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = _simulate(
        lambda case: [blur_map.draw_example(np.random.default_rng([seed, case]), pool)], cases
    )
    blur_map.fit(network := BlurMapNetwork(), kept, steps, seed, console.track)
    save_network(output, network)
    share = blur_map.radius_accuracy(network, held_out)
    console.say(f"Wrote {output}; of the held-out cells, {share:.0%} were read to within a step")


@app.command("verifier")
def train_verifier(
    folder: Folder,
    work: Work,
    cases: Cases = 1200,
    steps: Steps = 3000,
    seed: Seed = 0,
    fine_tune: FineTune = False,
) -> None:
    """Train the verifier, on restorations by the packaged prior."""
    output = work / "verifier.safetensors"
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = _simulate(
        lambda case: verifier.draw_examples(np.random.default_rng([seed, case]), pool), cases
    )
    network = _start(Verifier, "verifier", fine_tune)
    verifier.fit(network, kept, steps, seed, console.track, _FINE_TUNING_RATE if fine_tune else 1)
    save_network(output, network)
    console.say(f"Wrote {output}")
    for name, gains in zip(
        ("Unverified", "Verified"), verifier.gains(network, held_out), strict=True
    ):
        harmed = (gains < -1).float().mean()
        console.say(f"{name}, held-out regions gain {gains.mean():.2f} dB; {harmed:.1%} lose 1 dB")


@app.command("fitting")
def train_fitting(
    folder: Folder, work: Work, steps: Steps = 24000, seed: Seed = 0, fine_tune: FineTune = False
) -> None:
    """Train the edge and kernel networks of the alternation."""
    output = work / "fitting.safetensors"
    pool = _prepare(folder, output, _GENERATED, seed)
    network = _start(FittingNetworks, "fitting", fine_tune)
    fitting.fit(network, pool, steps, seed, console.track)
    save_network(output, network)
    console.say(f"Wrote {output}")


@app.command("polishing")
def train_polishing(folder: Folder, work: Work, steps: Steps = 12000, seed: Seed = 0) -> None:
    """Train the alternation's second pair of networks, starting from the packaged first."""
    output = work / "polishing.safetensors"
    pool = _prepare(folder, output, _GENERATED, seed)
    network = _start(PolishingNetworks, "fitting", fine_tune=True)
    fitting.fit(network, pool, steps, seed, console.track, _FINE_TUNING_RATE)
    save_network(output, network)
    console.say(f"Wrote {output}")


@app.command("calibration")
def train_calibration(
    folder: Folder, work: Work, cases: Cases = 207, steps: Steps = 400, seed: Seed = 1
) -> None:
    """Calibrate the packaged networks. A second run reuses the cases simulated so far."""
    output = work / "calibration.safetensors"
    pictures = _pictures(folder, output, seed)
    kept, held_out = _simulate(lambda case: [Trial.cached(work, pictures, seed, case)], cases)
    calibrating.fit(network := Calibration(), calibrating.Table.of(kept + held_out), steps)
    save_network(output, network)
    console.say(f"Wrote {output}")


def _start(kind: type[Module], name: str, fine_tune: bool) -> Module:
    if not fine_tune:
        return kind()
    return copy.deepcopy(packaged(kind, name, torch.device("cpu"))).requires_grad_()


def _prepare(folder: Path, output: Path, cases: int, seed: int) -> Pool:
    return build_pool(_pictures(folder, output, seed), seed, min(cases, _GENERATED), console.track)


def _pictures(folder: Path, output: Path, seed: int) -> list[Picture]:
    if output.exists():
        raise InputError(f"{output} exists; move it away first")
    prepare_folder(output.parent)
    torch.manual_seed(seed)
    return read_folder(folder, console.track, console.warn)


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
        app()
