"""Bring a kernel that is roughly right to a finer scale, to sub-pixel detail and faint tails."""

import math
from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.diagnosis.blind.view import Survey, View
from deblur.diagnosis.psf.trial import TrialRestoration
from deblur.formation.highlights import Layers
from deblur.ground.threads import concurrently

RATIO = math.sqrt(2)
"""Between one scale and the next."""

ROUNDS = 3
"""At each scale, as in training."""

_ROOM = 0.12  # For a trail to grow at each end, as a share of its length.
_SIDES, _POLISHED_SIDES = (288, 400), (480, 760)  # Pixels, of the smallest and largest views.
_LEAST_NOISE = 0.008  # Allows for the kernel's error in a trial restoration.


def framed(kernel: Tensor, view: View, room: float = _ROOM) -> Tensor:
    """With room to grow, up to half of the view."""
    boxed = support.boxed(kernel, 3 + round(room * support.extent(kernel)))
    most = min(view.grey.shape) // 2 | 1
    return boxed if len(boxed) <= most else support.recentred(boxed, most)


def refined(view: View, kernel: Tensor, rounds: int = ROUNDS, room: float = _ROOM) -> Tensor:
    """At the view's own scale."""
    return support.tidied(alternate([view], framed(kernel, view, room)[None, None], rounds)[0, 0])


def made_exact(survey: Survey, trail: Trail, linear: bool | None) -> Trail:
    """In linear light, or in stored values; None tries both."""
    return polished(survey, _at_finest(survey, trail, linear))


def _at_finest(survey: Survey, trail: Trail, linear: bool | None) -> Trail:
    """At the finest scale that tells of it, in the light that was blurred."""
    while not trail.is_final:
        scale = trail.scale / RATIO if trail.scale > RATIO**1.5 else 1
        trail = Trail(trail.at(scale), scale)
        trail = Trail(refined(trail.view(survey, *_SIDES), trail.kernel), scale)
    view = trail.view(survey, *_SIDES)
    if view.curve is None or linear is False:
        return trail
    rival = Trail(refined(view.in_linear_light(), trail.kernel), trail.scale, is_linear=True)
    return rival if linear else _least_ringing(view, [trail, rival])


def polished(survey: Survey, trail: Trail) -> Trail:
    """By the networks that make exact a kernel that is nearly right, on a wider view."""
    view = trail.view(survey, *_POLISHED_SIDES)
    start = framed(trail.kernel, view, _ROOM / 2)[None, None]
    kernel = alternate([view], start, ROUNDS + 1, polishing=True)[0, 0]
    return replace(trail, kernel=support.tidied(kernel))


def _least_ringing(view: View, trails: list[Trail]) -> Trail:
    def cost(trail: Trail) -> float:
        problem = view.problem(trail.kernel[None, None], max(view.noise, _LEAST_NOISE))
        problem = replace(problem, curve=view.curve if trail.is_linear else None)
        return TrialRestoration.of(Layers(problem)).hyper_laplacian_cost

    costs = concurrently(cost, trails)
    return trails[costs.index(min(costs))]
