"""Noise models: each makes a `Deconvolution` of a window, and a scene of its solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from deblur.diagnosis.noise.spectral import LEAST_NOISE
from deblur.diagnosis.observation import Sample
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.highlights import Layers, separated
from deblur.formation.noise import Noise
from deblur.formation.tone import Anscombe, Curve
from deblur.priors.method import Method
from deblur.restoration.flux import out_of_gaps, without_negatives

# √(count + 3/8) has a mean of about √(light + 1/8), and a deviation of just under a half.
_FORWARD_OFFSET, _INVERSE_OFFSET, _STABILISED_NOISE = 3 / 8, 1 / 8, 0.47
_MOST_STABILISED_NOISE = 0.1  # As a share of the range; the priors were fitted up to about this.


class Solved(NamedTuple):
    """A scene; and for a measurement its blur, in photons and without the background.

    `share` is how much of it is safe to keep, if that was verified by its `residual`.
    """

    scene: Tensor
    light: Tensor | None = None
    share: Tensor | None = None
    residual: Tensor | None = None

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Solved":
        """With all changed alike."""
        rest = (None if each is None else change(each) for each in self[1:])
        return Solved(change(self.scene), *rest)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Noise with a spectrum, on values that are scaled by `contrast` to where priors know it."""

    noise: Noise
    contrast: float
    curve: Curve | None
    lamp_iterations: int
    gives_residual: bool = False
    has_wide_lamps: bool = False

    def solve(self, sample: Sample, kernel: Tensor, circular: bool, method: Method) -> Solved:
        """A prior gets the scene without its highlights; the papers' solvers run as they are."""
        part, curve = sample.scaled(self.contrast), self.curve and self.curve.to(sample.image)
        image, evidence = part.image[None], part.evidence()
        problem = Deconvolution.of(
            image, kernel, self.noise, circular=circular, evidence=evidence, curve=curve
        )
        layers = Layers(problem)
        if method.is_prior:
            layers = separated(problem, self.lamp_iterations, self.has_wide_lamps and not circular)
        canvas = method.restored(layers.dim, kernel)
        residual = layers.dim.residual(canvas)[0] / self.contrast if self.gives_residual else None
        return Solved(layers.scene(problem.crop(canvas))[0] / self.contrast, residual=residual)


@dataclass(frozen=True, eq=False)
class Poisson:
    """Counts as they are, for a scene that is scaled by a diagnosis's `recorded_share`."""

    recorded_share: float

    def solve(self, sample: Sample, kernel: Tensor, circular: bool, method: Method) -> Solved:
        """A solver that knows only a ball of noise gets the mean count's deviation."""
        problem = sample.in_photons(kernel, circular)
        level = problem.crop(problem.observation).mean().clamp_min(1e-6).sqrt()
        problem = replace(problem, error=replace(problem.error, level=level))
        canvas = method.restored(problem, kernel)
        if not method.is_prior:  # It knows of no background, and keeps it.
            canvas = canvas - problem.background
        if sample.diffuse is not None:
            canvas = canvas + problem.extended(sample.diffuse[None])
        return self.finished(sample, problem.crop(canvas)[0], problem.crop(problem.blur(canvas))[0])

    def finished(self, sample: Sample, scene: Tensor, light: Tensor) -> Solved:
        """From the scene and its blur, both without the background, which the result gets back."""
        assert sample.sky is not None
        if sample.unknown is not None:
            scene = out_of_gaps(scene, light, sample.unknown)
        return Solved(scene * self.recorded_share + sample.sky, light)


@dataclass(frozen=True, eq=False)
class AnscombeGaussian:
    """Counts under the Anscombe transform √(count + 3/8), where their noise is nearly Gaussian.

    The inverse is the asymptotically unbiased one, root² − 1/8. It is biased where photons are
    few, so the scene is scaled until its blur holds what was counted.
    """

    counts: Poisson
    curve: Anscombe
    noise: Noise

    @classmethod
    def of(cls, counts: Poisson, usual: tuple[float, float], noise_share: float) -> Self:
        """Priors see the `usual` dark and bright count as 0 and 1."""
        dark, bright = (math.sqrt(max(0, count) + _FORWARD_OFFSET) for count in usual)
        span = max(bright - dark, _STABILISED_NOISE / _MOST_STABILISED_NOISE)
        noise = Noise.white(max(LEAST_NOISE, _STABILISED_NOISE / span * noise_share))
        return cls(counts, Anscombe(dark, span), noise)

    def solve(self, sample: Sample, kernel: Tensor, circular: bool, method: Method) -> Solved:
        """The blur acts on the counts, not on their roots."""
        transformed = (sample.image[None].clamp_min(0) + _FORWARD_OFFSET).sqrt()
        image, evidence = (transformed - self.curve.black) / self.curve.span, sample.evidence()
        if evidence is not None and evidence.floor is not None:
            evidence = replace(evidence, floor=image.where(evidence.floor.isfinite(), -torch.inf))
        problem = Deconvolution.of(
            image, kernel, self.noise, circular=circular, evidence=evidence, curve=self.curve
        )
        assert sample.sky is not None
        found = self.curve.to_light(method.restored(problem, kernel)) - _INVERSE_OFFSET
        canvas = without_negatives(found[0] - problem.extended(sample.sky), kernel)[None]
        scene, light = (
            problem.crop(each)[0] for each in (canvas, replace(problem, curve=None).blur(canvas))
        )
        known = ~sample.unreliable
        counted, explained = (
            (x * known).flatten(1).sum(1) for x in (sample.image - sample.sky, light)
        )
        ratio = torch.clamp(counted / explained.clamp_min(1e-12), 0, 2).view(-1, *[1] * kernel.ndim)
        return self.counts.finished(sample, scene * ratio, light * ratio)


Likelihood = Gaussian | Poisson | AnscombeGaussian
