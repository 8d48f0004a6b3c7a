"""The learned prior as a solver, and the weights that ship with it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import Self

import torch
from torch import Tensor

from deblur.formation.deconvolution import Deconvolution
from deblur.priors.light import LightNetwork
from deblur.priors.method import LARGE, VERY_LARGE, Conditions, Method
from deblur.priors.network import (
    FEW_STEPS,
    FEWEST_STEPS,
    STEPS,
    Network,
    Precision,
    Unrolled,
    denoised,
)
from deblur.priors.packaged import packaged, placed
from deblur.priors.plug_and_play import Denoiser
from deblur.priors.quantised import has_fast_integers
from deblur.priors.total_variation import TotalVariation

SHORT_START, LIGHT_START = 4, 2
"""Iterations of the start: as a shortcut or under a rough kernel, and for the light network."""

_FEWEST_ITERATIONS = 8  # Of any other start.
SHORTCUTS = {"normal": (2, 4, 5, 6, 7), "quick": FEWEST_STEPS}  # The steps that each effort takes.
_CONTRAST = 0.85  # Training patches had less than a whole image stretched to unit range.


def _packaged() -> Network:
    return packaged(Network, "prior", torch.device("cpu"))


@dataclass(frozen=True)
class LearnedPrior(Method):
    """Run a trained `Network`, by default the packaged one.

    Attributes
    ----------
    steps
        Those of the network to run. Total variation stands in for the first, if that is left out.
    sparse_inpainting
        Update unknown pixels at few steps only, unless they are scattered.
    start_iterations
        The most that total variation spends on its first guess at those.
    last_share
        How much of the last denoising pass is applied.
    is_light
        Run all of the packaged `LightNetwork` instead.
    """

    keeps_points, is_thread_safe = False, True
    network: Network = field(default_factory=_packaged, repr=False)
    precision: Precision = "bfloat16"
    steps: Sequence[int] = range(STEPS)
    sparse_inpainting: bool = False
    last_share: float = 1.0
    start_iterations: int = 40
    is_light: bool = False

    def fitted_to(self, conditions: Conditions) -> Self:
        effort, pixels = conditions.effort, conditions.pixels
        method = replace(
            self.at_precision(effort, pixels * STEPS), last_share=min(1, 1 / conditions.strength)
        )
        if conditions.is_rough and effort == "normal" and pixels >= LARGE / 4:
            method = replace(
                method, precision="int8", steps=FEW_STEPS, start_iterations=SHORT_START
            )
        if not conditions.takes_shortcuts:
            return method
        method = replace(method, sparse_inpainting=True)
        is_largest = pixels >= VERY_LARGE and conditions.is_well_conditioned
        if is_largest and effort == "quick" and self.network is _packaged():
            return replace(method, is_light=True)
        steps = FEW_STEPS if is_largest and effort == "normal" else SHORTCUTS[effort]
        return replace(method, steps=min(method.steps, steps, key=len))

    def at_precision(self, effort: str, denoised_pixels: int) -> Self:
        """Integers are worth their small loss only on much work."""
        is_long = effort == "quick" or denoised_pixels >= LARGE * STEPS
        fast: Precision = "int8" if is_long else "bfloat16"
        return replace(self, precision="float32" if effort == "best" else fast)

    def assumed_noise(self, strength: float) -> float:
        """The network sees through a much understated noise, so `last_share` does the rest."""
        return 1 / min(strength, math.sqrt(strength))

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Tensor]:
        if x.shape[1] not in (1, 3):  # Channels that are not RGB are separate pictures.
            problem = problem.by_channel()
        margin = max(side.start for side in problem.frame)
        iterations = min(self.start_iterations, max(_FEWEST_ITERATIONS, 2 * margin - 16))
        is_late = self.is_light or self.steps[0] > 0
        shortcut = self.sparse_inpainting * (LIGHT_START if self.is_light else SHORT_START)
        problem, start = with_initial_estimate(problem, iterations, shortcut, is_late)
        return (scene.reshape(x.shape) for scene in self.iterate_from(problem, start))

    def iterate_from(self, problem: Deconvolution, start: Tensor) -> Iterator[Tensor]:
        """The network's steps alone, for a problem whose unknown pixels are already guessed."""
        is_sparse = self.sparse_inpainting and not problem.has_scattered_holes
        network: Unrolled = placed(self.network, start.device)
        if self.is_light:
            network = packaged(LightNetwork, "light_prior", start.device)
        precision, steps = self._precision(start), None if self.is_light else self.steps
        problem, start = problem.scaled(_CONTRAST), _CONTRAST * start
        scenes = network.unroll(problem, start, precision, steps, is_sparse, self.last_share)
        return (scene / _CONTRAST for scene in scenes)

    def denoiser(self) -> Denoiser:
        """For white noise. Each call turns the image another way, so that its errors cancel."""
        poses = count()

        def denoise(images: Tensor, level: float) -> Tensor:
            pictures = images if images.shape[1] in (1, 3) else images.flatten(0, 1)[:, None]
            network = placed(self.network, images.device)
            found = denoised(network, pictures, level, next(poses), self._precision(images))
            return found.reshape(images.shape)

        return denoise

    def _precision(self, images: Tensor) -> Precision:
        """Doubles stay doubles. The integers' ranges are those of the packaged weights."""
        if images.dtype == torch.float64:
            return "float32"
        is_plain = images.is_cpu and not images.requires_grad and self.network is _packaged()
        if self.precision == "int8" and not (is_plain and has_fast_integers()):
            return "bfloat16"
        return self.precision


def with_initial_estimate(
    problem: Deconvolution, iterations: int, shortcut: int = 0, is_late: bool = False
) -> tuple[Deconvolution, Tensor]:
    """The problem, and a start for the network; one that `is_late` leaves out its first steps.

    Total variation guesses unknown pixels, as the network cannot, and stands in for those steps.
    A `shortcut` is the iterations that do instead, unless the unknown pixels are scattered.
    """
    if problem.evidence is None and problem.curve is None and not is_late:
        return problem, problem.observation
    if shortcut and not problem.has_scattered_holes:
        if problem.observation.shape[1] == 3:
            # Colour can wait for the network's first fit, which saves two thirds of the work.
            grey = problem.luminance()
            filled, scene = with_initial_estimate(grey, iterations, shortcut, is_late)
            colour = problem.observation - grey.observation
            return replace(problem, observation=colour + filled.observation), colour + scene
        iterations = shortcut
    iterates = TotalVariation(sparse_inpainting=shortcut > 0).iterate(problem, problem.observation)
    scene = next(islice(iterates, iterations - 1, None)).x
    return problem.completed_by(scene), scene
