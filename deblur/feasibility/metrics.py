"""How close an image is to the truth, in decibels."""

import math

from torch import Tensor

from deblur.feasibility.vectors import squared_norm


def decibels(signal: float, error: float) -> float:
    """The ratio of two energies; no error at all counts as +inf."""
    if not error:
        return math.inf
    return 10 * (math.log10(signal) - math.log10(error)) if signal else -math.inf


def snr(image: Tensor, truth: Tensor) -> float:
    """10 log₁₀(‖truth‖² / ‖truth − image‖²), as Shehu and Gibali define it."""
    return decibels(
        float(squared_norm(truth.detach())), float(squared_norm((image - truth).detach()))
    )


def psnr(image: Tensor, truth: Tensor) -> float:
    """Peak signal-to-noise ratio on a full scale of 1, with `image` clipped to it."""
    return decibels(truth.numel(), float(squared_norm((image.clamp(0, 1) - truth).detach())))
