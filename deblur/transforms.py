"""torchvision transforms: `Degrade` simulates a camera, and `Restore` undoes a blur.

Both change images and videos, as tensors or from PIL, and pass masks, boxes and labels through.
"""

import inspect
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional

from deblur import kernels
from deblur.api import Kernel, restore
from deblur.errors import InputError, require_between
from deblur.files.kernels import load_kernel
from deblur.operators.fourier import fast_length
from deblur.options import Options
from deblur.tone import SRGB
from deblur.training.blurs import random_kernel
from deblur.training.photograph import photograph

__all__ = ["Degrade", "Restore"]

_MOST_WORKERS = 1024
_SMALLEST_KERNEL, _MARGIN = 7, 8
_LINEAR_SHARE = 0.5


class _OfImages(v2.Transform):  # type: ignore[misc]
    """A subclass changes a plain ``(..., C, H, W)`` tensor."""

    _transformed_types = (Image.Image, tv_tensors.Image, tv_tensors.Video, v2._utils.is_pure_tensor)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return functional.to_pil_image(self.changed(functional.pil_to_tensor(inpt), params))
        result = self.changed(inpt.as_subclass(Tensor), params)
        is_wrapped = isinstance(inpt, tv_tensors.TVTensor)
        return tv_tensors.wrap(result, like=inpt) if is_wrapped else result

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError


class Degraded(NamedTuple):
    """An image, the kernel that blurred it, and roughly its noise, as `restore` takes that."""

    image: Tensor
    kernel: Tensor
    noise: float


class Degrade(_OfImages):
    """Blur and noise from the simulated camera that the learned prior was trained on.

    Each call draws anew; the images of one call share a kernel. Floats are taken to lie in [0, 1].

    Parameters
    ----------
    kernel
        As for `Blur`, or a file. By default a random shake, Gaussian, disk, line or box.
    noise
        The deviation of white noise, and then nothing else is amiss. By default a random sensor:
        noise with a spectrum, JPEG, a phone's processing, film grain, colour fringes, linear light.
    size
        The largest side of a random kernel.
    seed
        Makes the draws repeatable, though each worker of a `DataLoader` and each epoch has its own.
        By default they follow torch's generator.

    Examples
    --------
    >>> degrade = Degrade(seed=0)
    >>> degrade(torch.rand(3, 48, 48)).shape
    torch.Size([3, 48, 48])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        noise: float | None = None,
        *,
        size: int = 31,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        read: Any = (
            load_kernel
            if isinstance(kernel, str) or hasattr(kernel, "__fspath__")
            else kernels.normalised
        )
        self._kernel = None if kernel is None else kernels.normalised(read(kernel)).float()
        self.noise = None if noise is None else require_between("noise", noise, 0, allow_low=True)
        self.size = int(require_between("size", size, _SMALLEST_KERNEL, allow_low=True))
        self.seed = None if seed is None else require_between("seed", seed, 0, allow_low=True)
        # Workers are started afresh for each epoch, so only shared memory remembers their draws.
        self._draws = torch.zeros(1 + _MOST_WORKERS, dtype=torch.int64, device="cpu")
        if seed is not None:
            self._draws.share_memory_()

    def sample(self, image: Tensor) -> Degraded:
        """One draw, with its kernel and noise."""
        return self._degraded(image.as_subclass(Tensor), self.make_params([image]))

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        worker = get_worker_info()
        stream = 0 if worker is None else 1 + worker.id % _MOST_WORKERS
        if self.seed is None:
            random = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        else:
            random = np.random.default_rng([int(self.seed), stream, int(self._draws[stream])])
            self._draws[stream] += 1
        side = self.size - 1 + self.size % 2
        kernel = (
            kernels.trimmed(random_kernel(random, side)) if self._kernel is None else self._kernel
        )
        linear = self.noise is None and random.random() < _LINEAR_SHARE
        return {"random": random, "kernel": kernel, "linear": linear}

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        return self._degraded(images, params).image

    def _degraded(self, images: Tensor, params: dict[str, Any]) -> Degraded:
        kernel, channels = params["kernel"], images[None].shape[-3] if images.ndim > 1 else 0
        if channels not in (1, 3):
            raise InputError(
                f"the camera takes grey or RGB images, not shape {tuple(images.shape)}"
            )
        height, width = images.shape[-2:]
        sharp = functional.to_dtype(images.detach().cpu(), torch.float32, scale=True)
        top, left = (side // 2 + _MARGIN for side in kernel.shape)
        rows, columns = (_mirrored(n, margin) for n, margin in ((height, top), (width, left)))
        shots, levels = [], []
        for each in sharp.reshape(-1, channels, height, width)[..., rows[:, None], columns]:
            light = SRGB.to_light(each) if params["linear"] else each
            shot, noise = photograph(
                params["random"],
                light,
                kernel,
                linear=params["linear"],
                real=self.noise is None,
                noise=self.noise,
            )
            shots.append(shot[:, top : top + height, left : left + width])
            levels.append(float(noise.level_under(kernel)) if self.noise is None else self.noise)
        result = torch.stack(shots).reshape(images.shape)
        if not images.is_floating_point():
            result = (result.clamp(0, 1).double() * torch.iinfo(images.dtype).max).round()
        elif self.noise is None:
            result = result.clamp(0, 1)
        return Degraded(result.to(images.dtype).to(images.device), kernel, float(np.mean(levels)))


def _mirrored(length: int, margin: int) -> Tensor:
    """The indices that extend an axis by reflection, to a length that suits the FFT."""
    places = (torch.arange(fast_length(length + 2 * margin), device="cpu") - margin) % (2 * length)
    return places.minimum(2 * length - 1 - places)


class Restore(_OfImages):
    """`deblur.restore` as a transform, with the same arguments after the image.

    Examples
    --------
    >>> Restore("disk:radius=2", prior="tv")(torch.full((3, 48, 48), 0.5)).shape
    torch.Size([3, 48, 48])
    """

    def __init__(self, kernel: Kernel = Options.kernel, **options: Any) -> None:
        super().__init__()
        inspect.signature(restore).bind(None, kernel, **options)
        Options.from_arguments(options)  # A mistake shows here, and not in a worker.
        self._arguments = {"kernel": kernel, **options}

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        return restore(images, **self._arguments).image
