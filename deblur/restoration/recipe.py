"""All that it takes to restore any window under one kernel. It holds no pixels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from deblur import kernels
from deblur.diagnosis.blind.scoring.verifier import safe_strength
from deblur.diagnosis.blind.support import extent
from deblur.diagnosis.counts.subpixel import leaving_room
from deblur.diagnosis.findings import Diagnosis
from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.diagnosis.observation import Sample
from deblur.options import Options
from deblur.priors.constrained import Constrained
from deblur.priors.learned import LearnedPrior
from deblur.priors.plug_and_play import PlugAndPlay
from deblur.priors.positive.regional_stopping import RegionalRichardsonLucy
from deblur.priors.positive.richardson_lucy import RichardsonLucy
from deblur.priors.total_variation import TotalVariation
from deblur.problems.deconvolution import Deconvolution
from deblur.restoration import effort, tiles
from deblur.restoration.despeckle import despeckled
from deblur.restoration.likelihoods import AnscombeGaussian, Gaussian, Likelihood, Poisson, Solved
from deblur.restoration.methods import method_for
from deblur.solvers.base import Solver
from deblur.tone import Curve

_MOST_NOISE = 0.11  # As a share of the span; the priors were fitted up to this.
_LEAST_MARGIN = 16  # Pixels.
_BEYOND_WHITE = 1.2
_MARGIN_NOISE_OF_COUNTS = 0.01  # As a share of the span; it sets only the tiles' overlap.
_COPIES_OF_A_VOLUME = 2.5  # The memory that other methods need, over Richardson–Lucy's.


class Group(NamedTuple):
    """Channels that are restored together."""

    channels: slice
    likelihood: Likelihood
    method: Solver


@dataclass(frozen=True, eq=False)
class Recipe:
    """The kernel and the least `noise` are those of the image once `reduction` times smaller."""

    kernel: Tensor
    reduction: int
    noise: float
    groups: list[Group]
    needs_verifying: bool
    has_narrow_margins: bool

    @classmethod
    def of(cls, diagnosis: Diagnosis, options: Options, part: int) -> Self:
        """For one of the diagnosis's kernels."""
        method = method_for(options, diagnosis.is_measurement, diagnosis.is_volume)
        if isinstance(method, LearnedPrior) and options.strength > 1:
            method = replace(method, last_share=1 / options.strength)
            options = replace(options, strength=math.sqrt(options.strength))
        reduction, kernel = reductions_for(diagnosis, method)[part], diagnosis.kernels[part]
        if diagnosis.photons is None:
            kernel = kernels.rescaled(kernel, diagnosis.kernel_scale / reduction)
            groups, noise = _gaussian_groups(diagnosis, options, method, kernel, reduction)
            is_easy = effort.is_well_conditioned(max(kernel.shape), noise)
        else:
            kernel = leaving_room(kernel) if diagnosis.has_subpixel_points else kernel
            groups = [_counting_group(diagnosis, options, method)]
            noise, is_easy = _MARGIN_NOISE_OF_COUNTS, False
        pixels = math.prod(diagnosis.kept.shape)
        facts = options.effort, pixels, is_easy, diagnosis.is_rough
        groups = [each._replace(method=effort.with_effort(each.method, *facts)) for each in groups]
        is_narrow = diagnosis.photons is None and effort.has_narrow_margins(options.effort, pixels)
        return cls(kernel, reduction, noise, groups, diagnosis.needs_verifying, is_narrow)

    @cached_property
    def margins(self) -> list[int]:
        """Those of a tile, down and across, in reduced pixels."""
        margins = tiles.margins(self.kernel, self.noise, self.has_narrow_margins)
        if not self.needs_verifying:
            return margins
        # An estimated kernel's own error outweighs the far echoes of a tile's edge.
        return [min(margin, extent(self.kernel) + _LEAST_MARGIN) for margin in margins]

    def tile_within(self, canvas: int, planes: int) -> int:
        """The side of the tiles that fill a canvas of so many pixels each way."""
        if self.kernel.ndim == 2:
            return tiles.within_canvas(canvas, self.kernel, self.margins, self.reduction)
        copies = 1 if isinstance(self.groups[0].method, RichardsonLucy) else _COPIES_OF_A_VOLUME
        return tiles.within_volume(canvas**2 / copies, self.kernel, self.margins, planes)

    def restore(self, sample: Sample, circular: bool) -> Solved:
        """The scene behind a reduced window, as the levels would have normalised it."""
        solved = self._solved(sample, circular)
        if solved.residual is None:
            return solved
        strength = safe_strength(sample.image, solved.scene, solved.residual, self.kernel)
        return solved._replace(strength=strength, residual=None)

    def _solved(self, sample: Sample, circular: bool) -> Solved:
        sample = replace(sample, image=despeckled(sample.image, self.kernel, self.reduction))
        # Channels in no group are constant. A volume is too large to copy for nothing.
        is_one_group = [group.channels for group in self.groups] == [slice(None)]
        scene = sample.image if is_one_group else sample.image.clone()
        kernel = self.kernel.to(scene.dtype).to(scene.device)
        residual = None
        for channels, likelihood, method in self.groups:
            part = sample.of_channels(channels).for_kernel(kernel)
            found = likelihood.solve(part, kernel, circular, method)
            if is_one_group:
                return found.mapped(lambda each: each.reshape(scene.shape))
            scene[channels] = found.scene
            if found.residual is not None:
                residual = torch.zeros_like(scene) if residual is None else residual
                residual[channels] = found.residual
        return Solved(scene, residual=residual)


def reductions_for(diagnosis: Diagnosis, method: Solver) -> list[int]:
    """The papers' solvers are run as they are, at full size."""
    is_prior = method.problem_type is Deconvolution
    return diagnosis.reductions if is_prior else [1] * len(diagnosis.reductions)


def iterations_for(diagnosis: Diagnosis, options: Options) -> int:
    """Of Richardson–Lucy, which stops sooner where the scene is smooth."""
    if options.iterations is not None:
        return options.iterations
    wanted = max(1, round(diagnosis.iterations * options.strength))
    return effort.iterations_at(options.effort, wanted)


def _gaussian_groups(
    diagnosis: Diagnosis, options: Options, method: Solver, kernel: Tensor, reduction: int
) -> tuple[list[Group], float]:
    levels, groups, least = diagnosis.levels, [], math.inf
    noises = list(zip(levels.groups, diagnosis.noises, strict=True))
    highlight_iterations = effort.highlight_iterations(options.effort, diagnosis.is_rough)
    if isinstance(method, PlugAndPlay):  # A user's denoiser sees all channels.
        noises = [(slice(None), max(diagnosis.noises, key=lambda n: float(n.deviation.max())))]
    for channels, noise in noises:
        noise = noise.with_error_floor().reduced(reduction).scaled(1 / options.strength)
        noise = noise.at_least(LEAST_NOISE)
        contrast = min(1.0, _MOST_NOISE / float(noise.level_under(kernel)))
        noise, black = noise.scaled(contrast), levels.black[channels]
        span = levels.span[channels] / contrast
        if isinstance(method, Constrained):  # Its box has no top if the image passes white.
            white = 1 if levels.peak.max() < _BEYOND_WHITE else torch.inf
            method = replace(method, bounds=(-black[None] / span, (white - black[None]) / span))
        curve = Curve(black, span, levels.tone_table) if diagnosis.linear else None
        likelihood = Gaussian(
            noise, contrast, curve, highlight_iterations, diagnosis.needs_verifying
        )
        groups.append(Group(channels, likelihood, method))
        least = min(least, float(noise.level_under(kernel)))
    return groups, least


def _counting_group(diagnosis: Diagnosis, options: Options, method: Solver) -> Group:
    counts = Poisson(diagnosis.recorded_share)
    if isinstance(method, RichardsonLucy):
        method = RegionalRichardsonLucy(iterations_for(diagnosis, options), options.strength)
    if isinstance(method, RichardsonLucy) or method.problem_type is not Deconvolution:
        return Group(slice(None), counts, method)
    if isinstance(method, TotalVariation):
        method = replace(method, depth_step=diagnosis.depth_step)
    stabilised = AnscombeGaussian.of(counts, diagnosis.levels.usual, options.strength)
    return Group(slice(None), stabilised, method)
