"""The five quality suites, and how they are scored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import deblur
from deblur.experiments.compare import PAPER_KERNEL, degrade
from deblur.feasibility.metrics import psnr
from deblur.files import images
from deblur.files.page import Page

SUITES = ("gauss", "shake", "noisy", "cropped", "captures")
_BORDER, _LARGEST_SHIFT = 15, 7


@dataclass(frozen=True)
class Case:
    """A degraded image with its truth; a real capture is not `aligned` with it."""

    name: str
    sharp: Tensor
    blurred: Tensor
    kernel: Tensor
    boundary: str
    noise: float | None = None
    aligned: bool = True

    def score(self, image: Tensor) -> float:
        """PSNR in decibels."""
        return (
            psnr(image, self.sharp) if self.aligned else _best_shift_psnr(image[0], self.sharp[0])
        )


def read_image(path: Path) -> Tensor:
    """``(C, H, W)`` in [0, 1]."""
    return images.to_tensor(images.read_pages(path)[0])


def from_bytes(pixels: NDArray[np.uint8]) -> Tensor:
    """One of scikit-image's samples as ``(C, H, W)`` in [0, 1]."""
    return images.to_tensor(Page.of(pixels))


def synthetic(
    name: str, sharp: Tensor, kernel: Tensor, noise: float, seed: int, *, crop: bool
) -> Case:
    """Blur circularly, or else keep the valid part and round it to 8 bits."""
    kernel, (height, width) = kernel.float(), sharp.shape[-2:]
    blur = deblur.Blur(kernel, (height, width), "valid" if crop else "circular")
    blurred = degrade(sharp, blur, noise, seed)
    if not crop:
        return Case(name, sharp, blurred, kernel, "circular", noise)
    top, left = ((side - 1) // 2 for side in kernel.shape)
    sharp = sharp[:, top : top + blurred.shape[1], left : left + blurred.shape[2]]
    return Case(name, sharp, (blurred.clamp(0, 1) * 255).round() / 255, kernel, "unknown", noise)


def cases(suite: str, data: Path) -> Iterator[Case]:
    """The cases of one suite."""
    if suite == "captures":
        for path in sorted(data.glob("captures/*.npz")):
            with np.load(path) as arrays:
                sharp, blurred, kernel = (
                    torch.from_numpy(arrays[key]).float() for key in ("sharp", "blurred", "kernel")
                )
            yield Case(path.stem, sharp[None], blurred[None], kernel, "unknown", aligned=False)
        return
    kernels = {
        "gauss": deblur.load_kernel(PAPER_KERNEL),
        "shake": deblur.load_kernel(data / "kernels/levin2.csv"),
        "noisy": deblur.load_kernel(data / "kernels/levin4.csv"),
    }
    crop, noise = suite == "cropped", 0.03 if suite == "noisy" else 0.01
    paths = sorted(data.glob("set3c/*.png" if crop else "set12/*.png"))
    for seed, (path, kind) in enumerate(product(paths, kernels if crop else [suite])):
        yield synthetic(
            f"{path.stem} {kind}", read_image(path), kernels[kind], noise, seed, crop=crop
        )


def _best_shift_psnr(image: Tensor, sharp: Tensor) -> float:
    """Inside the border, at the best of every quarter-pixel shift, interpolated bilinearly."""
    image, truth = image.clamp(0, 1), sharp[_BORDER:-_BORDER, _BORDER:-_BORDER].double()
    (height, width), reach = truth.shape, _LARGEST_SHIFT
    places = range(_BORDER - reach, _BORDER + reach + 1)
    errors = torch.stack(
        [
            (image[top : top + height, left : left + width] - truth).flatten()
            for top, left in product(places, places)
        ]
    )
    # A fractional shift's error is a blend of whole shifts' errors, so their products suffice.
    shifts = torch.arange(0, 2 * reach + 0.1, 0.25, dtype=torch.float64)
    blend = (1 - (shifts[:, None] - torch.arange(len(places))).abs()).clamp_min(0)
    weights = torch.kron(blend, blend)
    least = ((weights @ (errors @ errors.T)) * weights).sum(1).min() / truth.numel()
    return -10 * math.log10(least)
