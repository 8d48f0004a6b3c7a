"""Blind deconvolution's one loop: sharp edges given the kernels, then kernels given those edges."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deblur.diagnosis.blind.fitting.edges import Canvas, Edges
from deblur.diagnosis.blind.fitting.networks import (
    FittingNetworks,
    KernelNetwork,
    PolishingNetworks,
)
from deblur.diagnosis.blind.view import View
from deblur.feasibility.operators.fourier import (
    fast_length,
    from_spectrum,
    to_spectrum,
    transfer_function,
)
from deblur.feasibility.operators.gradient import gradient_power
from deblur.priors.packaged import packaged


def alternate(
    views: Sequence[View],
    kernels: Tensor,
    rounds: int,
    sharing: Tensor | None = None,
    *,
    polishing: bool = False,
) -> Tensor:
    """Better ``(N, 1, S, S)`` kernels, one for each view. All rounds run on the views' device.

    With ``(N, N)`` `sharing`, each kernel is fitted to all the views by its row of weights.
    """
    kernels = kernels.to(views[0].grey)
    kind, name = (PolishingNetworks, "polishing") if polishing else (FittingNetworks, "fitting")
    networks = packaged(kind, name, kernels.device)
    canvas = Canvas.of(views, kernels)
    for _ in range(rounds):
        edges = Edges.of(canvas, kernels, networks.edges)
        canvas, kernels = edges.canvas, improved(kernels, edges, networks.kernel, sharing)
    return kernels.cpu()


def improved(
    kernels: Tensor, edges: Edges, network: KernelNetwork, sharing: Tensor | None = None
) -> Tensor:
    """Divide the cross spectrum by the edges' own, both under lag windows, and tidy the result."""
    side = kernels.shape[-1]
    size = fast_length(2 * side)
    lags = (size * torch.fft.fftfreq(size, device=kernels.device)).round()
    triangle = (1 - lags.abs() / (size // 2)).relu()
    gram = _windowed(edges.energy, lags, triangle).real
    target = _windowed(edges.cross, lags, (2 * triangle).clamp_max(1))
    if sharing is not None:
        transfer = transfer_function(kernels, (size, size))
        gram, target = _shared(gram, target, transfer, sharing.to(gram))
    flat, rough = network.damping.exp()
    damping = gram.mean((2, 3), keepdim=True) * (flat + rough * gradient_power(lags.outer(lags)))
    step = from_spectrum(target / (gram + damping + 1e-9), (size, size))
    found: Tensor = network(kernels, step.roll((side // 2,) * 2, (2, 3))[..., :side, :side])
    return found


def _windowed(spectrum: Tensor, lags: Tensor, window: Tensor) -> Tensor:
    """The half spectrum of a correlation's short lags."""
    height, width = spectrum.shape[-2], 2 * spectrum.shape[-1] - 2
    correlation = from_spectrum(spectrum, (height, width))
    near = correlation.index_select(2, lags.long() % height).index_select(3, lags.long() % width)
    return to_spectrum(near * window * window[:, None])


def _shared(
    gram: Tensor, target: Tensor, transfer: Tensor, sharing: Tensor
) -> tuple[Tensor, Tensor]:
    """Sum the normal equations of whole kernels, and return to those of each one's step."""
    whole = torch.view_as_real(target + gram * transfer)
    gram, whole = (torch.tensordot(sharing, each, 1) for each in (gram, whole))
    return gram, torch.view_as_complex(whole) - gram * transfer
