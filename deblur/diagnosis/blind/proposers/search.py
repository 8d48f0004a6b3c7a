"""A multi-start search for a free-form kernel, in supports of all sizes.

A support of any size is searched at the scale that makes it `_FRAME` pixels wide. All the searches
then have the same shapes, so they run as one batch, each from a point and from coarse to fine.
"""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.fitting.alternation import alternate
from deblur.diagnosis.blind.fitting.refining import RATIO, ROUNDS, refined
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.diagnosis.blind.scoring.scorer import gains
from deblur.diagnosis.blind.view import Survey, View
from deblur.ground.threads import concurrently

_FRAME, _COARSEST_FRAME = 45, 7  # Pixels, as in training.
_SIDE = 400  # Pixels of each view at its finest.
# Of its middle, which is searched. More is surer, and slower.
_LEAST_SIDE, _SIDE_PER_FRAME = 128, 5
_FRAME_PER_RADIUS, _FEW_SUPPORTS = 2.4, 3
_FINALISTS, _HOPELESS = 3, 5.0  # So many decibels behind, a kernel never catches up.


def search(survey: Survey, largest: int, least: float) -> list[Trail]:
    """Unlike kernels of about `largest` pixels at most, from the best down.

    Part of a trail sharpens edges too, and may score above a rough whole. So the best whose radius
    is at `least` so much always goes on.
    """
    frame = min(_FRAME, largest)
    steps = round(math.log(largest / frame, RATIO))
    scales = [(largest / frame) ** (n / max(1, steps)) for n in range(steps + 1)]
    # A support that cannot hold the blur finds only part of it.
    scales = [scale for scale in scales if scale * frame > _FRAME_PER_RADIUS * least] or scales[-1:]
    levels = max(1, round(math.log(frame / _COARSEST_FRAME, RATIO)))
    views = [survey.view(_SIDE, scale) for scale in scales]
    lit = [view.in_linear_light() for view in views]
    # The search is chaotic, so each support is also tried in linear light, from other scales. The
    # fewer the supports, the more is spent on each.
    starts, rounds = [(views, levels), (lit, levels * 2 // 3)], ROUNDS
    if len(scales) <= _FEW_SUPPORTS:
        starts, rounds = [*starts, (lit, levels + 1)], ROUNDS + 2
    found = concurrently(lambda start: grown(start[0], frame, start[1], rounds), starts)
    by_view = list(zip(views, zip(*found, strict=True), strict=True))
    scores = concurrently(lambda pair: gains(*pair), by_view)
    scored = [
        (gain, Trail(kernel, scale))
        for (_, kernels), scale, each in zip(by_view, scales, scores, strict=True)
        for gain, kernel in zip(each, kernels, strict=True)
    ]
    ranked = _ranked(scored)
    long = [trail for trail in ranked if trail.radius >= least]
    finalists = dict.fromkeys([*ranked[:2], *long[:2], *ranked])
    return _ranked(concurrently(partial(regrown, survey), list(finalists)[:_FINALISTS]))


def regrown(survey: Survey, trail: Trail) -> tuple[float, Trail]:
    """In a support that is made to measure, and on a wider view; with its gain."""
    scale = max(1, trail.scale * support.extent(trail.kernel) / (0.6 * _FRAME))
    view = survey.view(_SIDE, scale)
    kernel = refined(view, trail.at(scale), ROUNDS + 1, room=0.3)
    return gains(view, [kernel])[0], Trail(kernel, scale)


def grown(views: Sequence[View], frame: int, levels: int, rounds: int = ROUNDS) -> list[Tensor]:
    """One kernel for each view, from a point so many scales coarser."""
    kernels = [support.point()] * len(views)
    for level in range(levels, -1, -1):
        side = math.ceil(frame / RATIO**level + 1) | 1
        batch = support.stacked(support.recentred(kernel, side) for kernel in kernels)
        seen = max(_LEAST_SIDE, _SIDE_PER_FRAME * side)
        small = [view.reduced(RATIO**level).middle(seen) for view in views]
        for shape in {view.grey.shape for view in small}:  # A wide support's view may be smaller.
            alike = [n for n, view in enumerate(small) if view.grey.shape == shape]
            batch[alike] = alternate([small[n] for n in alike], batch[alike], rounds)
        kernels = list(batch[:, 0])
        kernels = [support.resized(kernel, RATIO) for kernel in kernels] if level else kernels
    return list(map(support.tidied, kernels))


def _ranked(scored: list[tuple[float, Trail]]) -> list[Trail]:
    """From the best down, without the hopeless, or those that repeat a better one."""
    kept, least = list[Trail](), max(gain for gain, _ in scored) - _HOPELESS
    for gain, trail in sorted(scored, key=lambda pair: -pair[0]):
        if gain > least and not any(trail.is_like(better) for better in kept):
            kept.append(trail)
    return kept
