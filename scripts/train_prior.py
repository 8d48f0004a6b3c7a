"""Train the learned prior on a folder of sharp images. See docs/model-card.md."""

import sys
from pathlib import Path
from typing import Annotated

# Python puts scripts/ first on the path, where deblur.py would hide the package.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import torch
import typer

from deblur.cli.console import reporting_errors, say, warn
from deblur.devices import choose_device
from deblur.errors import InputError
from deblur.files import images
from deblur.files.conversion import quantised
from deblur.files.disk import prepare_folder
from deblur.files.weights import load_prior, save_prior
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import Network
from scripts.training import stages
from scripts.training.pool import SMALLEST_SIDE, build_pool
from scripts.training.run import Training
from scripts.training.scenes import Picture


def read_folder(folder: Path) -> list[Picture]:
    """Every page of every image, as RGB bytes; deep images are stretched to their own range."""
    pictures = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() not in images.BY_SUFFIX or path.name.startswith("."):
            continue
        for page in images.read_pages(path):
            if min(page.pixels.shape[:2]) < SMALLEST_SIDE:
                warn(f"{path} is skipped: it is under {SMALLEST_SIDE} pixels a side")
                continue
            image = images.to_tensor(page)
            if page.pixels.dtype != np.uint8:
                image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-30)
            for planes in [image] if len(image) == 3 else image[:, None].expand(-1, 3, -1, -1):
                pictures.append(
                    np.ascontiguousarray(quantised(planes.permute(1, 2, 0).numpy(), 1, 8))
                )
    if not pictures:
        raise InputError(f"{folder} holds no image of at least {SMALLEST_SIDE} pixels a side")
    return pictures


def main(
    folder: Annotated[Path, typer.Argument(help="Sharp images of your field.")],
    output: Annotated[Path, typer.Option("--output", "-o")] = Path("prior.safetensors"),
    denoising_steps: Annotated[int, typer.Option(min=0, help="Steps on plain noise.")] = 22000,
    steps: Annotated[int, typer.Option(min=1, help="Steps on blur, after those.")] = 4200,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    generated: Annotated[int, typer.Option(min=1, help="Dead-leaves scenes to draw.")] = 800,
    fine_tune: Annotated[bool, typer.Option(help="Refine trained weights, on blur only.")] = False,
    weights: Annotated[
        Path | None, typer.Option(help="Those to refine, if not the packaged ones.")
    ] = None,
    checkpoint_every: Annotated[int, typer.Option(min=1, help="In steps.")] = 250,
    device: str = "auto",
    overwrite: bool = False,
) -> None:
    """Train the learned prior. Run the same command again to resume from its checkpoint."""
    with reporting_errors():
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists; pass --overwrite to replace it")
        if weights is not None and not fine_tune:
            raise InputError("--weights needs --fine-tune")
        trained = LearnedPrior() if weights is None else load_prior(weights)
        if weights is not None and output.exists() and output.samefile(weights):
            raise InputError(f"{output} is an input; choose another --output")
        prepare_folder(output.parent)
        place = choose_device(device)
        pool = build_pool(read_folder(folder), seed, generated)
        torch.manual_seed(seed)
        torch.set_num_threads(1)  # A step's batches run side by side instead, which scales better.
        network = Network()
        plan: tuple[stages.Stage, ...] = stages.denoising(denoising_steps), stages.deblurring(steps)
        if fine_tune:
            network.load_state_dict(trained.network.state_dict())
            plan = (stages.fine_tuning(steps),)
        training = Training(network.to(place), pool, seed, plan)
        checkpoint = output.with_name(f"{output.name}.checkpoint")
        if checkpoint.exists():
            training.resume(checkpoint)
            say(f"Resuming from step {training.done}")
        while left := training.steps - training.done:
            losses = [training.step() for _ in range(min(checkpoint_every, left))]
            training.save(checkpoint)
            say(f"Step {training.done} of {training.steps}: loss {np.mean(losses):.2f} dB")
        save_prior(output, network)
        checkpoint.unlink()
        say(f"Wrote {output}; use it with: deblur restore --weights {output}")


if __name__ == "__main__":
    typer.run(main)
