"""Weights of the learned prior, as safetensors: tensors and text, with nothing to execute."""

import os
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save

from deblur.errors import InputError
from deblur.files.disk import atomic_write, reading
from deblur.priors.learned import LearnedPrior, network_from
from deblur.priors.network import Network

_FORMAT = {"deblur-prior-format": "2"}


def load_prior(path: str | os.PathLike[str]) -> LearnedPrior:
    """Read weights that ``scripts/train_prior.py`` wrote, to pass to `restore` as `prior`."""
    with reading(Path(path), "weights"):
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        if not _FORMAT.items() <= metadata.items():
            raise InputError("these are not weights that this version's train_prior.py writes")
        weights = load_file(path)
        if not all(value.isfinite().all() for value in weights.values()):
            raise InputError("the weights hold NaN or infinite values; train again")
        return LearnedPrior(network_from(weights))


def save_prior(path: Path, network: Network) -> None:
    """Write the filters as float16, and everything else as float32."""
    weights = {
        name: (value.half() if value.ndim == 4 else value).contiguous()
        for name, value in network.state_dict().items()
    }
    with atomic_write(path) as file:
        file.write(save(weights, _FORMAT))
