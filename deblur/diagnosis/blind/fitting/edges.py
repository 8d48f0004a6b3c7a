"""Predict a scene's sharp edges under the present kernels, and pose the fit of better ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from deblur.diagnosis.blind.backbone import CELL
from deblur.diagnosis.blind.fitting.networks import EdgeNetwork
from deblur.diagnosis.blind.linear import smooth_scene, with_kernels
from deblur.diagnosis.blind.view import View
from deblur.feasibility.operators.fourier import from_spectrum, plane_shape, to_spectrum
from deblur.feasibility.operators.gradient import gradient, gradient_power
from deblur.formation.deconvolution import Deconvolution

# The network was trained on two linear deconvolutions, with these weights on the gradient.
_SMOOTHING, _SMOOTHING_PER_VARIANCE, _SMOOTHER = 0.008, 100.0, 12.0
_FILL_STEPS = 2
_FAINT_EDGE = 0.004  # Of the range; local contrast is not normalised below this.


@dataclass(frozen=True, eq=False)
class Canvas:
    """Views with an unknown margin, and the spectrum of what the network should be wary of.

    `guide` is a gradient field for the scene to follow where the data say little.
    """

    problem: Deconvolution
    doubtful: Tensor
    noise: Tensor
    guide: Tensor | None = None

    @classmethod
    def of(cls, views: Sequence[View], kernels: Tensor) -> Self:
        """Clipped pixels count as data: a lamp's white streak is the best picture of a shake."""
        view = View.joined(list(views), torch.stack)
        problem = replace(view, clipped=torch.zeros_like(view.clipped)).problem(kernels, 1.0)
        assert problem.evidence is not None
        doubtful = (problem.evidence.weight - 1).expand_as(problem.observation).clone()
        problem.crop(doubtful).add_(view.clipped[:, None])
        noise = view.grey.new_tensor([each.noise for each in views]).view(-1, 1, 1, 1)
        return cls(problem, to_spectrum(doubtful), noise)


@dataclass(frozen=True, eq=False)
class Edges:
    """What one round finds, for ``(N, 1, H, W)`` canvases.

    The network gives the scene's gradient e, the part g of it that is reliable, and the part p that
    is taken as explained by the present kernel k. The step Δ minimises ‖∇b − k∗p − Δ∗g‖².

    Attributes
    ----------
    energy, cross
        The half spectra of that fit's normal matrix and right-hand side.
    sharp, contrast
        e within the frame, and the local scale of its values.
    """

    canvas: Canvas
    energy: Tensor
    cross: Tensor
    sharp: Tensor
    contrast: Tensor

    @classmethod
    def of(cls, canvas: Canvas, kernels: Tensor, network: EdgeNetwork) -> Self:
        """Under ``(N, 1, S, S)`` kernels of the size that the canvas was made for."""
        weight = _SMOOTHING + _SMOOTHING_PER_VARIANCE * canvas.noise.square()
        problem = with_kernels(canvas.problem, kernels)
        scene, problem = smooth_scene(problem, weight, _FILL_STEPS, canvas.guide)
        shape, adjoint = plane_shape(scene), problem.transfer.conj_physical()
        observed = to_spectrum(problem.observation)
        inverse = (problem.transfer_power + _SMOOTHER * weight * gradient_power(scene)).reciprocal()
        smoother = from_spectrum(adjoint * observed * inverse, shape)
        doubtful = from_spectrum(adjoint * canvas.doubtful, shape)

        rows, columns = (slice(s.start, s.stop + (s.start - s.stop) % CELL) for s in problem.frame)
        field = _gradient(scene)
        near, smooth = field[..., rows, columns], _gradient(smoother)[..., rows, columns]
        contrast = _local_contrast(smooth, canvas.noise)
        values, seen, doubtful = (
            each[..., rows, columns] for each in (smoother, problem.observation, doubtful)
        )
        relative = torch.cat((near, smooth, (seen - values) / 4), 1).div_(contrast).clamp_(-20, 20)
        planes = relative, 2 * values - 1, 2 * doubtful, (contrast / 0.03).log_()
        spread = kernels.square().sum((1, 2, 3)).log().to(scene)
        facts = torch.stack((spread / 3 + 1, (canvas.noise.flatten() / 0.01 + 0.1).log()), 1)
        change, reliable, rest = network(torch.cat(planes, 1), facts).split((2, 1, 1), 1)

        sharp = near.addcmul(contrast, change)
        salient = sharp * reliable.sigmoid()
        explained = salient.lerp(sharp, rest.sigmoid())
        room = columns.start, shape[1] - columns.stop, rows.start, shape[0] - rows.stop
        instrument = to_spectrum(pad(salient, room))
        residual = _differences(scene) * observed - problem.transfer * to_spectrum(
            pad(explained - near, room) + field
        )
        conjugate = instrument.conj_physical()
        energy, cross = (
            torch.add(*(conjugate * each).split(1, 1)) for each in (instrument, residual)
        )
        if network.is_guided:
            canvas = replace(canvas, guide=(pad(sharp - near, room) + field).detach())
        return cls(replace(canvas, problem=problem), energy.real, cross, sharp, contrast)


def _gradient(scenes: Tensor) -> Tensor:
    """With the two directions as channels."""
    return gradient(scenes[:, 0]).transpose(0, 1)


def _differences(like: Tensor) -> Tensor:
    """The half spectra of `gradient`."""
    rows = torch.fft.fftfreq(like.shape[-2], device=like.device)[:, None]
    columns = torch.fft.rfftfreq(like.shape[-1], device=like.device)[None]
    down, along = (torch.exp(2j * math.pi * each) - 1 for each in (rows, columns))
    return torch.stack(torch.broadcast_tensors(down, along))


def _local_contrast(field: Tensor, noise: Tensor) -> Tensor:
    energy = avg_pool2d(torch.add(*field.square().split(1, 1)), CELL)
    energy = avg_pool2d(pad(energy, [1] * 4, "replicate"), 3, 1) + noise.square() + _FAINT_EDGE**2
    return interpolate(energy.sqrt(), scale_factor=CELL, mode="bilinear")
