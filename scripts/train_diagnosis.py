"""Train the networks of a blind estimate on sharp images. See docs/model-card.md."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, TypeVar

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import torch
import typer

from deblur.cli import console
from deblur.diagnosis.blind.scoring.blur_map_network import BlurMapNetwork
from deblur.diagnosis.blind.scoring.scorer import KernelScorer
from deblur.diagnosis.blind.scoring.verifier import Verifier
from deblur.errors import InputError
from deblur.files.disk import prepare_folder
from deblur.training import blur_map, verifier
from deblur.training.descent import save_network
from deblur.training.folder import read_folder
from deblur.training.pool import Pool, build_pool
from deblur.training.scorer import run as scorer

Item = TypeVar("Item")
Folder = Annotated[Path, typer.Argument(help="Sharp images.")]
Work = Annotated[Path, typer.Argument(help="Gets the weights.")]
Cases = Annotated[int, typer.Option(help="Blurs to simulate.", min=2)]
Steps = Annotated[int, typer.Option(min=1)]
Seed = Annotated[int, typer.Option(min=0)]

_GENERATED, _HELD_OUT_EVERY = 240, 16

app = typer.Typer(add_completion=False, help=__doc__)


@app.command("scorer")
@app.command("judge", hidden=True)  # Its released name.
def train_scorer(
    folder: Folder, work: Work, cases: Cases = 800, steps: Steps = 8000, seed: Seed = 0
) -> None:
    """Train the kernel scorer. A second run reuses the examples simulated so far."""
    output = work / "judge.safetensors"  # Its released name; the package calls it scorer.
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = (
        [candidates for case in part for candidates in case]
        for part in _simulate(
            lambda case: scorer.stored_candidate_sets(work, pool, seed, case), cases
        )
    )
    scorer.fit(network := KernelScorer(), kept, steps, seed, console.track)
    save_network(output, network)
    share = scorer.selection_accuracy(network, held_out)
    console.say(f"Wrote {output}; of {len(held_out)} held-out picks, {share:.0%} were good")


@app.command("blur-map")
@app.command("gauge", hidden=True)  # Its released name.
def train_blur_map(
    folder: Folder, work: Work, cases: Cases = 10000, steps: Steps = 6000, seed: Seed = 0
) -> None:
    """Train the blur-map network."""
    output = work / "gauge.safetensors"  # Its released name; the package calls it blur_map.
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = _simulate(
        lambda case: blur_map.draw_example(np.random.default_rng([seed, case]), pool), cases
    )
    blur_map.fit(network := BlurMapNetwork(), kept, steps, seed, console.track)
    save_network(output, network)
    share = blur_map.radius_accuracy(network, held_out)
    console.say(f"Wrote {output}; of the held-out cells, {share:.0%} were read to within a step")


@app.command("verifier")
def train_verifier(
    folder: Folder, work: Work, cases: Cases = 1200, steps: Steps = 3000, seed: Seed = 0
) -> None:
    """Train the verifier, on restorations by the packaged prior."""
    output = work / "verifier.safetensors"
    pool = _prepare(folder, output, cases, seed)
    kept, held_out = (
        [example for case in part for example in case]
        for part in _simulate(
            lambda case: verifier.draw_examples(np.random.default_rng([seed, case]), pool), cases
        )
    )
    verifier.fit(network := Verifier(), kept, steps, seed, console.track)
    save_network(output, network)
    console.say(f"Wrote {output}")
    for name, gains in zip(
        ("Unverified", "Verified"), verifier.gains(network, held_out), strict=True
    ):
        harmed = (gains < -1).float().mean()
        console.say(f"{name}, held-out regions gain {gains.mean():.2f} dB; {harmed:.1%} lose 1 dB")


def _prepare(folder: Path, output: Path, cases: int, seed: int) -> Pool:
    if output.exists():
        raise InputError(f"{output} exists; move it away first")
    prepare_folder(output.parent)
    torch.manual_seed(seed)
    pictures = read_folder(folder, console.track, console.warn)
    return build_pool(pictures, seed, min(cases, _GENERATED), console.track)


def _simulate(draw: Callable[[int], Item], cases: int) -> tuple[list[Item], list[Item]]:
    """Those to train on, and those to hold out."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Cases are small, and scale better side by side.
    with ThreadPoolExecutor(threads) as workers:
        drawn = workers.map(draw, range(cases))
        found = [next(drawn) for _ in console.track(range(cases), "Simulating")]
    torch.set_num_threads(threads)
    held_out = found[::_HELD_OUT_EVERY]
    del found[::_HELD_OUT_EVERY]
    return found, held_out


if __name__ == "__main__":
    with console.reporting_errors():
        app()
