"""`restore` and `estimate_kernel`: the library's front door, where a kernel may be a path."""

import os
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur import kernels
from deblur.devices import choose_device
from deblur.files.kernels import load_kernel
from deblur.restoration.blind.estimate import estimate
from deblur.restoration.layout import Batch
from deblur.restoration.levels import Levels
from deblur.restoration.methods import Prior, as_prior
from deblur.restoration.pipeline import Settings, restore_raster
from deblur.solvers.base import Solver
from deblur.solvers.registry import as_solver

Image = TypeVar("Image", Tensor, NDArray[Any])


@dataclass(frozen=True, eq=False)
class Restoration(Generic[Image]):
    """The result of `restore`, in the same kind of array as its input.

    Attributes
    ----------
    image
        The restored image, with the input's shape, dtype and device.
    kernel
        The kernel, summing to 1. If it was estimated, there is one for each image of a batch,
        and a single point means that no blur was found and the image is unchanged.
    noise
        The noise as a fraction of full scale: a float, or one value for each image of a batch.
    """

    image: Image
    kernel: Image
    noise: float | Image


def restore(
    image: Image,
    kernel: kernels.KernelLike | os.PathLike[str] = "auto",
    noise: float | None = None,
    prior: Prior = "learned",
    boundary: str = "unknown",
    *,
    strength: float = 1.0,
    solver: str | Solver | None = None,
    linear: bool = False,
    tile: int | None = None,
    device: str | torch.device | None = None,
) -> Restoration[Image]:
    """Remove blur from an image.

    Parameters
    ----------
    image
        A ``(..., C, H, W)`` tensor, a ``(..., H, W, C)`` array, or ``(H, W)`` of either. Floats
        may have any range and are never clipped; integers are rounded and clipped to their type.
        Each image of a batch gets the result that it would get alone.
    kernel
        A 2-D tensor or array, a spec such as ``"disk:radius=4"``, a file's path, or ``"auto"``.
    noise
        Standard deviation as a fraction of full scale, which is 1 for floats. None estimates it.
    prior
        ``"learned"``, ``"tv"``, weights from `load_prior`, or a function
        ``(image, noise_level) -> image`` that denoises a ``(1, C, H, W)`` tensor.
    boundary
        ``"unknown"`` for a scene that goes on beyond the frame, or ``"circular"``.
    strength
        Above 1 is sharper and noisier; below 1 is smoother.
    solver
        One of the papers' methods, to run instead of a prior.
    linear
        Treat the image as sRGB, and deconvolve it in linear light.
    tile
        The side of the tiles into which a large image is cut.
    device
        Where to work, one tile at a time; by default where the image is.

    Examples
    --------
    >>> from deblur import Blur
    >>> sharp = torch.zeros(64, 64)
    >>> sharp[20:40, 25:35] = 0.5
    >>> blurred = Blur("disk:radius=3", (64, 64))(sharp)
    >>> result = restore(blurred, "disk:radius=3")
    >>> bool((result.image - sharp).norm() < 0.2 * (blurred - sharp).norm())
    True
    """
    batch = Batch(image)
    settings = Settings(
        method=as_prior(prior) if solver is None else as_solver(solver),
        kernel=_known_kernel(kernel),
        noise=noise,
        boundary=boundary,
        strength=strength,
        tile=tile,
    )
    place = None if device is None else choose_device(str(device))
    outcomes = [restore_raster(raster, settings) for raster in batch.rasters(place, linear)]
    if settings.kernel is None:
        used = batch.gather([outcome.kernel for outcome in outcomes])
    else:
        used = batch.like(settings.kernel)
    levels = [
        torch.tensor(outcome.noise, dtype=torch.float64, device="cpu") for outcome in outcomes
    ]
    return Restoration(
        cast(Image, batch.join([outcome.raster for outcome in outcomes])),
        cast(Image, used),
        cast(Image, batch.gather(levels)) if batch.shape else outcomes[0].noise,
    )


def estimate_kernel(image: Image, size: int | None = None) -> Image:
    """Estimate the blur of an image, or of each image of a batch, as `restore` lays them out.

    Parameters
    ----------
    size
        The kernel's side, which must hold the whole blur. None chooses it.

    Returns
    -------
    A kernel that sums to 1; a single point if the image shows no credible blur.
    """
    batch = Batch(image)
    rasters = batch.rasters(None, linear=False)
    found = [estimate(raster, Levels.of(raster), size).kernel for raster in rasters]
    return cast(Image, batch.gather(found))


def _known_kernel(kernel: kernels.KernelLike | os.PathLike[str]) -> Tensor | None:
    if isinstance(kernel, str | os.PathLike):
        return None if kernel == "auto" else load_kernel(kernel)
    return kernels.normalised(kernel)
