"""`deblur train`."""

import torch

from deblur.cli import console, flags
from deblur.files.disk import prepare_folder, protect_inputs
from deblur.files.weights import load_prior, save_prior
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import Network
from deblur.training.descent import FINE_TUNING, Budget, batch_on, descend
from deblur.training.folder import digest_of, read_folder
from deblur.training.objectives import prior
from deblur.training.pool import build_pool


def run(arguments: flags.Train) -> None:
    """Check everything, then train from the start or from a checkpoint."""
    _check(arguments)
    console.check_device(arguments.device)
    device, output, seed = choose_device(arguments.device), arguments.output, arguments.seed
    torch.manual_seed(seed)
    network, rate, denoising = Network(), prior.RATE, arguments.denoising_steps
    if arguments.fine_tune:
        trained = LearnedPrior() if arguments.weights is None else load_prior(arguments.weights)
        network.load_state_dict(trained.network.state_dict())
        rate, denoising = FINE_TUNING * rate, 0
    pictures = read_folder(arguments.folder, console.track, console.warn)
    pool = build_pool(pictures, seed, arguments.generated, console.track)
    plan = seed, denoising, arguments.steps, arguments.generated, network.schedule.tolist()
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    budget = Budget(
        denoising + arguments.steps,
        checkpoint=checkpoint,
        checkpoint_every=arguments.checkpoint_every,
        recipe=digest_of(pictures, plan),
        track=console.track,
        say=console.say,
    )
    loss = prior.loss_of(network.to(device), seed, pool, batch_on(device, 8), denoising)
    descend(network, loss, budget, rate)
    save_prior(output, network)
    checkpoint.unlink(missing_ok=True)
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
