"""Weights of the learned prior, as safetensors: tensors and text, with nothing to execute."""

import os
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save
from torch import Tensor
from torch.nn.functional import pad

from deblur.files.disk import atomic_write, reading
from deblur.ground.errors import InputError
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import Network
from deblur.priors.packaged import filled_with
from deblur.priors.unet import CONDITIONS

_KEY, _FORMAT = "deblur-prior-format", "3"


def load_prior(path: str | os.PathLike[str]) -> LearnedPrior:
    """Read weights that ``deblur train`` wrote, to pass to `restore` as `prior`."""
    with reading(Path(path), "weights"):
        with safe_open(path, "pt") as file:
            version = (file.metadata() or {}).get(_KEY)
        if version not in ("2", _FORMAT):
            raise InputError("these are not weights that this version's `deblur train` writes")
        weights = load_file(path)
        if not all(value.isfinite().all() for value in weights.values()):
            raise InputError("the weights hold NaN or infinite values; train again")
        return LearnedPrior(
            filled_with(Network, _from_format_2(weights) if version == "2" else weights)
        )


def _from_format_2(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Format 3 added inputs; a network that gives them no weight computes what it did."""
    heads = [name for name in weights if name == "denoiser.head.weight" or "step_heads" in name]
    return {
        **weights,
        **{name: pad(weights[name], (0, 0, 0, 0, 0, CONDITIONS + 1)) for name in heads},
        "schedule": pad(weights["schedule"], (0, CONDITIONS)),
    }


def save_prior(path: Path, network: Network) -> None:
    """Write the filters as float16, and everything else as float32."""
    weights = {
        name: (value.half() if value.ndim == 4 else value).contiguous()
        for name, value in network.state_dict().items()
    }
    with atomic_write(path) as file:
        file.write(save(weights, {_KEY: _FORMAT}))
