"""Quick restorations of an image's busiest parts, to try what might have happened to it."""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur.diagnosis.observation import Observation, Sample
from deblur.diagnosis.psf.bandwidth import choose_reduction
from deblur.feasibility import kernels
from deblur.feasibility.operators.gradient import gradient
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.highlights import Layers, separated
from deblur.formation.noise import Noise
from deblur.formation.raster import Window
from deblur.formation.tone import Curve
from deblur.priors.total_variation import TotalVariation

_SIDE, _SIDE_PER_KERNEL, _WINDOWS, _CANDIDATES_PER_SIDE = 160, 4, 4, 6
_SMALLEST_IMAGE = 32
_ITERATIONS, _HIGHLIGHT_ITERATIONS = 12, 20
_FAINT_EDGE = 0.003


@dataclass(frozen=True, eq=False)
class Trial:
    """One channel of a few windows, as a batch, at the scale that the blur leaves.

    `white` is whether the image's noise is so, in all its channels.
    """

    images: Tensor
    evidence: Evidence | None
    kernel: Tensor
    noise: Noise
    curve: Curve
    reduction: int
    white: bool
    circular: bool
    _restorations: dict[bool, "TrialRestoration"] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        observation: Observation,
        kernel: Tensor,
        noises: list[Noise],
        wraps: bool,
        is_jpeg: bool,
    ) -> Self | None:
        """Choose the windows; None if the image is too small to tell anything."""
        levels, shape = observation.levels, observation.raster.shape
        if min(shape) < _SMALLEST_IMAGE:
            return None
        group, noise = min(
            zip(levels.groups, noises, strict=True),
            key=lambda pair: float(pair[1].deviation.mean()),
        )
        white = noise.is_white
        channel, noise = (group.start + group.stop) // 2, noise.of_one_channel(is_jpeg)
        reduction = choose_reduction(kernel, noise, shape)
        small = kernels.rescaled(kernel, 1 / reduction)
        side = reduction * max(_SIDE, _SIDE_PER_KERNEL * max(small.shape))
        whole = shape[0] * shape[1] <= _WINDOWS * side**2
        chosen = [observation.raster.whole] if whole else _busiest(observation, side, reduction)
        circular = wraps and whole and not any(length % reduction for length in shape)
        samples = [
            observation.read(w).of_channels(slice(channel, channel + 1)).reduced(reduction)
            for w in chosen
        ]
        sample = Sample.joined(samples, 0)
        evidence = sample.evidence()
        noise = noise.reduced(reduction)
        images = sample.image[:, None].float()
        evidence = evidence and evidence.mapped(lambda part, _: part.transpose(0, 1).float())
        curve = levels.curve(slice(channel, channel + 1))
        return cls(images, evidence, small.to(images), noise, curve, reduction, white, circular)

    def restore(self, linear: bool) -> "TrialRestoration":
        """Under the hypothesis that linear light was blurred, or stored values."""
        if linear not in self._restorations:
            problem = Deconvolution.of(
                self.images,
                self.kernel,
                self.noise,
                circular=self.circular,
                evidence=self.evidence,
                curve=self.curve if linear else None,
            )
            layers = separated(problem, _HIGHLIGHT_ITERATIONS)
            self._restorations[linear] = TrialRestoration.of(layers)
        return self._restorations[linear]


@dataclass(frozen=True, eq=False)
class TrialRestoration:
    """A few iterations of total variation under one hypothesis, and how well they come out.

    Its scores are isotropic forms of Krishnan, Tay and Fergus's (2011) normalised sparsity, and of
    Krishnan and Fergus's (2009) hyper-Laplacian prior.
    """

    layers: Layers
    scene: Tensor

    @classmethod
    def of(cls, layers: Layers) -> Self:
        """The scene is the dim layer's, on its canvas."""
        iterates = TotalVariation().iterate(layers.dim, layers.dim.observation)
        return cls(layers, deque(islice(iterates, _ITERATIONS), 1)[0].x)

    @property
    def problem(self) -> Deconvolution:
        """That of the dim layer."""
        return self.layers.dim

    @property
    def normalised_sparsity(self) -> float:
        """‖∇x‖₁/‖∇x‖₂, which both blur and ringing raise."""
        mean, square = (self._edges.pow(n).mean((1, 2, 3)) for n in (1, 2))
        return float((mean / square.sqrt().clamp_min(1e-12)).mean())

    @property
    def hyper_laplacian_cost(self) -> float:
        """Σ|∇x|^½, the cost of the scene's edges, which ringing raises."""
        return float((self._edges + _FAINT_EDGE).sqrt().mean())

    @property
    def blurred(self) -> Tensor:
        """The ``(N, H, W)`` windows as a plain convolution would have left them, unclipped."""
        problem = self.problem.completed_by(self.scene)
        nonlinear_term = 0 if problem.curve is None else problem.nonlinear_term(self.scene)
        return problem.crop(problem.observation - nonlinear_term)[:, 0]

    @cached_property
    def _edges(self) -> Tensor:
        scene = self.scene.clone()
        if self.layers.highlights is not None:  # A lamp counts as it would be seen.
            frame = self.problem.crop(scene)
            frame.copy_(self.layers.scene(frame).minimum(frame.clamp_min(1)))
        return self.problem.crop(gradient(scene)).square().sum(0).sqrt()


def representative_part(observation: Observation, field: VaryingBlur) -> tuple[Observation, Tensor]:
    """A busy part of the image that is blurred, small enough for one kernel; and that kernel."""
    side = max(
        _SIDE, 2 * _SIDE_PER_KERNEL * max(field.mean_kernel().shape) // 3, min(field.shape) // 3
    )
    is_blur = torch.tensor([not kernels.is_point(each) for each in field.kernels], device="cpu")
    blurred, stride = field.weights[is_blur].sum(0), max(2, side // 100)

    def merit(window: Window) -> float:
        sparse = window[0][::stride], window[1][::stride]
        share = float(field.stretched(blurred, sparse).mean())
        return share**8 * _merit(observation.read(sparse))

    window = max(observation.raster.patches(side, _CANDIDATES_PER_SIDE), key=merit)
    return observation.cropped(window), field.kernel_at(*(axis[len(axis) // 2] for axis in window))


def _busiest(observation: Observation, side: int, reduction: int) -> list[Window]:
    """A few squares that hardly overlap."""
    windows, stride = observation.raster.patches(side, _CANDIDATES_PER_SIDE), 2 * reduction
    windows.sort(key=lambda w: -_merit(observation.read((w[0][::stride], w[1][::stride]))))
    chosen: list[Window] = []
    for rows, columns in windows:
        gaps = (abs(rows[0] - other[0][0]) + abs(columns[0] - other[1][0]) for other in chosen)
        if len(chosen) < _WINDOWS and all(gap > 0.75 * side for gap in gaps):
            chosen.append((rows, columns))
    return chosen


def _merit(sample: Sample) -> float:
    """Strong edges, and few pixels that are clipped or ignored."""
    grey = sample.image.mean(0, keepdim=True).float()
    grey = avg_pool2d(grey, 2, ceil_mode=True)
    edges = grey.diff(dim=1).square().sum() + grey.diff(dim=2).square().sum()
    return float(edges * (1 - 2 * sample.unreliable.float().mean()).clamp_min(0.1) ** 2)
