"""torchvision transforms: `Degrade` simulates a camera, and `Restore` undoes a blur.

Both change images and videos, as tensors or from PIL, and pass masks, boxes and labels through.
"""

import inspect
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, distributed
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from deblur.api.entry_points import Kernel, restore
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import apply_filter, fast_length, transfer_function
from deblur.files.kernels import load_kernel
from deblur.formation.tone import SRGB
from deblur.ground.errors import InputError, require_between
from deblur.ground.options import Options
from deblur.training.simulator.camera import Camera, Laboratory
from deblur.training.simulator.kernels import random_kernel
from deblur.training.simulator.sampler import Sampler

__all__ = ["Degrade", "Restore"]

_MOST_WORKERS = 1024
_SMALLEST_KERNEL, _MARGIN = 7, 8
_LINEAR_SHARE = 0.5
_GREY_MODES = ("1", "L", "LA", "La")
_WHITES = (1, 255, 65535)  # PIL's modes I and F state no scale, so the first that fits is taken.


class _OfImages(v2.Transform):  # type: ignore[misc]
    """A subclass changes a plain ``(..., C, H, W)`` tensor."""

    _transformed_types = (Image.Image, tv_tensors.Image, tv_tensors.Video, v2._utils.is_pure_tensor)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return _changed_picture(inpt, partial(self.changed, params=params))
        result = self.changed(inpt.as_subclass(Tensor), params)
        is_wrapped = isinstance(inpt, tv_tensors.TVTensor)
        return tv_tensors.wrap(result, like=inpt) if is_wrapped else result

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError


def _changed_picture(picture: Image.Image, change: Callable[[Tensor], Tensor]) -> Image.Image:
    """In its own mode and with its own alpha. A palette or one bit cannot hold the result."""
    mode = picture.mode
    if mode[0] in "IF":
        return _changed_numbers(picture, change)
    plain = "L" if mode in _GREY_MODES else "RGB"
    working = picture.convert(plain + "A" * picture.has_transparency_data)
    samples = torch.from_numpy(np.atleast_3d(np.array(working))).permute(2, 0, 1)
    samples[: len(plain)] = change(samples[: len(plain)])
    result = Image.fromarray(samples.permute(1, 2, 0).squeeze(2).numpy())
    result.info = {key: value for key, value in picture.info.items() if key != "transparency"}
    is_kept = mode not in ("1", "P", "PA") and "transparency" not in picture.info
    return result.convert(mode) if is_kept else result


def _changed_numbers(picture: Image.Image, change: Callable[[Tensor], Tensor]) -> Image.Image:
    """One channel of 16 or 32 bits."""
    stored = np.array(picture)
    values, is_float = stored.astype(np.float64), picture.mode == "F"
    finite = values[np.isfinite(values)]
    black, top = finite.min(initial=0), finite.max(initial=0)
    whites = _WHITES[-1:] if stored.itemsize == 2 else _WHITES[not is_float :]
    # A float may overshoot its white a little, as a noisy or sharpened one does.
    span = next((white for white in whites if top - black <= white * (1 + is_float)), top - black)
    values = change(torch.from_numpy((values - black) / span).float()[None])[0].double().numpy()
    values = values * span + black
    if not is_float:
        values = values.round().clip(np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max)
    result = Image.frombytes(picture.mode, picture.size, values.astype(stored.dtype).tobytes())
    result.info = dict(picture.info)
    return result


class Degraded(NamedTuple):
    """An image, the kernel that blurred it, and roughly its noise, as `restore` takes that."""

    image: Tensor
    kernel: Tensor
    noise: float


class Degrade(_OfImages):
    """Blur and noise from the simulated camera that the learned prior was trained on.

    Each call draws anew. Its images and frames share a kernel and a sensor, but each has its own
    noise. Floats are taken to lie in [0, 1].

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
        Makes the draws repeatable, though each worker of a `DataLoader`, epoch, copy and
        distributed rank has its own. By default they follow torch's generator.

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
        weights: Any = load_kernel(kernel) if isinstance(kernel, str | os.PathLike) else kernel
        self._kernel = None if weights is None else kernels.normalised(weights).float()
        self.noise = None if noise is None else require_between("noise", noise, 0, allow_low=True)
        self.size = int(require_between("size", size, _SMALLEST_KERNEL, allow_low=True))
        self.seed = None if seed is None else require_between("seed", seed, 0, allow_low=True)
        self._lineage: tuple[int, ...] = ()
        self._begin()

    def _begin(self) -> None:
        # Workers are forked afresh for each epoch, so only shared memory remembers their draws.
        self._counts = torch.zeros(2 + _MOST_WORKERS, dtype=torch.int64, device="cpu")
        if self.seed is not None:
            self._counts.share_memory_()

    def _next(self, counter: int) -> int:
        """The counters are of this process's draws, each worker's, and lastly of copies."""
        self._counts[counter] += 1
        return int(self._counts[counter])

    def __getstate__(self) -> dict[str, Any]:
        """A copy draws a sequence of its own; so does a spawned worker, which knows no rank."""
        lineage = *self._lineage, _rank(), self._next(-1)
        return {**super().__getstate__(), "_lineage": lineage, "_counts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._begin()

    def sample(self, image: Tensor) -> Degraded:
        """One draw, with its noise and kernel. Kernels have one shape, so that samples batch."""
        if not isinstance(image, Tensor):
            raise InputError("sample takes a tensor; convert a PIL image with v2.ToImage()")
        found = self._degraded(image.as_subclass(Tensor), self.make_params([image]))
        shape = (self._side, self._side) if self._kernel is None else self._kernel.shape
        return found._replace(kernel=kernels.centred(found.kernel, *shape))

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        worker = get_worker_info()
        stream = 0 if worker is None else 1 + worker.id % _MOST_WORKERS
        if self.seed is None:
            seed, key = int(torch.randint(2**62, (), device="cpu")), [_rank()]
        else:
            seed, key = int(self.seed), [*self._lineage, _rank(), stream, self._next(stream)]
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        kernel = self._kernel
        if kernel is None:
            kernel = kernels.trimmed(random_kernel(random, self._side))
        linear = self.noise is None and random.random() < _LINEAR_SHARE
        draw = Sampler(random, 1, torch.device("cpu"))
        return {
            "camera": random.integers(2**62),
            "pixels": draw,
            "kernel": kernel,
            "linear": linear,
        }

    @property
    def _side(self) -> int:
        return self.size - 1 + self.size % 2

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        return self._degraded(images, params).image

    def _degraded(self, images: Tensor, params: dict[str, Any]) -> Degraded:
        kernel, channels = params["kernel"], images[None].shape[-3] if images.ndim > 1 else 0
        if channels not in (1, 3):
            raise InputError(
                f"the camera takes grey or RGB images, not shape {tuple(images.shape)}"
            )
        height, width = images.shape[-2:]
        if images.dtype == torch.bool or images.is_complex():
            raise InputError(f"the camera takes floats or integers, not {images.dtype}")
        white = 1 if images.is_floating_point() else torch.iinfo(images.dtype).max
        sharp = images.detach().cpu().float() / white
        top, left = (side // 2 + _MARGIN for side in kernel.shape)
        rows, columns = (_mirrored(n, margin) for n, margin in ((height, top), (width, left)))
        wide = sharp.reshape(-1, channels, height, width)[..., rows[:, None], columns]
        light = SRGB.to_light(wide) if params["linear"] else wide
        light = apply_filter(light, transfer_function(kernel, wide.shape[2:]))
        draw = Sampler(np.random.default_rng(params["camera"]), 1, sharp.device)
        is_real = self.noise is None
        camera = Camera.drawn(draw, channels) if is_real else Laboratory(torch.tensor(self.noise))
        shots = camera.recorded(
            params["pixels"], SRGB.from_light(light) if params["linear"] else light
        )
        result = shots[..., top : top + height, left : left + width].reshape(images.shape)
        if not images.is_floating_point():
            result = (result.clamp(0, 1).double() * white).round()
        noise = float(camera.noise.level_under(kernel)) if self.noise is None else self.noise
        return Degraded(result.to(images.dtype).to(images.device), kernel, noise)


def _rank() -> int:
    """That of this process in distributed training; torchrun states it before the group exists."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank()
    return int(os.environ.get("RANK", 0))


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
        # The next transform would take a measurement's floats for a picture of unit range.
        dtype = None if options.get("noise") == "poisson" else "same"
        self._arguments = {"kernel": kernel, "dtype": dtype, **options}

    def changed(self, images: Tensor, params: dict[str, Any]) -> Tensor:
        return restore(images, **self._arguments).image
