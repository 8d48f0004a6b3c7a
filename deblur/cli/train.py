"""`deblur train`."""

from statistics import fmean

import torch

from deblur.cli import console, flags
from deblur.files.disk import prepare_folder, protect_inputs
from deblur.files.weights import load_prior, save_prior
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import Network
from deblur.training import stages
from deblur.training.folder import read_folder
from deblur.training.pool import build_pool
from deblur.training.run import Training


def run(arguments: flags.Train) -> None:
    """Check everything, then train from the start or from a checkpoint."""
    output, losses = arguments.output, []
    _check(arguments)
    training = _training(arguments)
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if checkpoint.exists():
        training.resume(checkpoint)
        console.say(f"Resuming from step {training.done}")
    for _ in console.track(range(training.done, training.steps), "Training"):
        losses.append(training.step())
        if len(losses) == arguments.checkpoint_every or training.done == training.steps:
            training.save(checkpoint)
            console.say(f"Step {training.done} of {training.steps}: loss {fmean(losses):.2f} dB")
            losses.clear()
    save_prior(output, training.network)
    checkpoint.unlink()
    console.say(f"Wrote {output}; use it with: deblur restore --weights {output}")


def _check(arguments: flags.Train) -> None:
    if not arguments.folder.is_dir():
        raise InputError(f"there is no folder {arguments.folder}; check the path")
    if arguments.output.exists() and not arguments.overwrite:
        raise InputError(f"{arguments.output} exists; pass --overwrite to replace it")
    if arguments.weights is not None and not arguments.fine_tune:
        raise InputError("--weights needs --fine-tune")
    inputs = [*arguments.folder.rglob("*"), *filter(None, [arguments.weights])]
    protect_inputs(
        [path for path in inputs if path == arguments.weights or path.suffix != ".safetensors"],
        [arguments.output],
    )
    prepare_folder(arguments.output.parent)


def _training(arguments: flags.Train) -> Training:
    console.check_device(arguments.device)
    device = choose_device(arguments.device)
    torch.manual_seed(arguments.seed)
    torch.set_num_threads(1)  # A step's batches run side by side instead, which scales better.
    network = Network()
    plan = [stages.denoising(arguments.denoising_steps), stages.deblurring(arguments.steps)]
    if arguments.fine_tune:
        trained = LearnedPrior() if arguments.weights is None else load_prior(arguments.weights)
        network.load_state_dict(trained.network.state_dict())
        plan = [stages.fine_tuning(arguments.steps)]
    pictures = read_folder(arguments.folder, console.track, console.warn)
    pool = build_pool(pictures, arguments.seed, arguments.generated, console.track)
    return Training(network.to(device), pool, arguments.seed, tuple(plan))
