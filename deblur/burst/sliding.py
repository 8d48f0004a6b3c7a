"""A clip is a burst that slides: each frame is restored alone, and then accumulated with its
neighbours, aligned by flow, as in Delbracio and Sapiro's (2015) hand-held video deblurring.

Neighbours mend one another's errors, so each is restored in fewer rounds than a photograph is.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, repeat
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.burst.accumulation import Blocks, by_tiles
from deblur.burst.agreement import agreement, noise_in
from deblur.burst.flow import inverse_search, round_trip, targets, warped
from deblur.burst.frames import Map
from deblur.diagnosis.blind.scoring.blur_map import BlurMap, likeliest
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.given import Given, Search
from deblur.diagnosis.observation import Observation
from deblur.formation.neighbourhoods import box_mean, local_mean
from deblur.formation.raster import Raster, Window, as_slices, shifted
from deblur.ground.progress import unwatched
from deblur.restoration.pipeline import restore_image
from deblur.restoration.subproblem import Workers

REACH = 3
"""The frames on each side that add to one."""

_POWER, _RESTORED_POWER = 11, 4  # The paper's p; and one that averages restored frames' errors.
_FLOW_SIDE = 256  # Pixels along the shorter side; and half as many for frames that are as shot.
_ROUND_TRIP = 0.004  # Of the shorter side.
_BLUR_SLACK = 0.06  # Of full scale. A sharper neighbour differs as if it had so much more noise.
_SAME_SHOT = 0.3  # The share of a frame's detail that the next must show too, or there is a cut.
_SHARPER = 1.1, 1.3  # The gain in the slopes' power from which neighbours add; and add fully.
_SOFT, _CELLS = (0.8, 1.3), 7  # Likewise the radius of its blur in pixels, over so many cells.
_VISIBLE_CHANGE = 0.002  # Of full scale.
_TILE, _OVERLAP = 1024, 32


@dataclass(frozen=True, eq=False)
class Moment:
    """A frame as it was `shot`, and as it was `restored` alone; each is ``(3, H, W)``."""

    number: int
    shot: Tensor
    restored: Tensor
    step: int
    _flows: dict[int, Tensor] = field(default_factory=dict, init=False)
    _followers: dict[int, bool] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, number: int, shot: Tensor, given: Given, workers: Workers) -> Self:
        """At quick effort, only a blur that is given is removed from it."""
        options, restored, side = given.options, shot, _FLOW_SIDE
        is_blind = options.is_blind and not options.force
        if is_blind and options.effort == "quick":
            side //= 2
        else:
            if is_blind and options.effort == "normal":
                given = replace(
                    given, options=replace(options, effort="quick"), search=Search.MOTION
                )
            found = restore_image(Raster(shot, 1.0, shot.device), given, workers=workers)
            restored = torch.as_tensor(found.image.samples) if found.diagnosis.is_blurred else shot
        return cls(number, shot, restored, max(1, round(min(shot.shape[1:]) / side)))

    @cached_property
    def grey(self) -> Tensor:
        """At the flow's size."""
        return avg_pool2d(self.restored.mean(0, keepdim=True), self.step, ceil_mode=True)[0].cpu()

    @cached_property
    def noise(self) -> float:
        """Its deviation."""
        return noise_in(self.restored)

    @cached_property
    def softness(self) -> Map:
        """From 0 where it was shot in focus, and a neighbour could only add ghosts, up to 1."""
        raster = Raster(self.shot.mean(0, keepdim=True), 1.0, self.shot.device, is_whole=True)
        found = BlurMap.of(Survey(Observation.of(raster), raster.whole))
        scores, weight = (
            box_mean(x, _CELLS) for x in (found.scores * found.evidence, found.evidence)
        )
        radii = likeliest(scores / (weight + 1e-6))
        return Map(((radii - _SOFT[0]) / (_SOFT[1] - _SOFT[0])).clamp(0, 1)[None], found.cell)

    def flow_to(self, other: Self) -> tuple[Tensor, Tensor]:
        """At the flow's size; and from 1 down to 0, in and around where it cannot be trusted."""
        forward = self._flow_to(other)
        returns = round_trip(forward, other._flow_to(self)) < _ROUND_TRIP * min(self.grey.shape)
        return forward, (2 * local_mean(returns.float(), 3) - 1).relu()

    def is_followed_by(self, other: Self) -> bool:
        """Whether they are of one shot."""
        if other.number not in self._followers:
            self._followers[other.number] = self._shares_detail_with(other)
        return self._followers[other.number]

    def _shares_detail_with(self, other: Self) -> bool:
        flow, trust = self.flow_to(other)
        own, theirs = (
            torch.stack(torch.gradient(box_mean(grey, 3)))[:, 2:-2, 2:-2]
            for grey in (self.grey, warped(other.grey[None], flow)[0])
        )
        shared = (own * theirs * trust[2:-2, 2:-2]).sum()
        return bool(shared > _SAME_SHOT * own.norm() * theirs.norm())

    def _flow_to(self, other: Self) -> Tensor:
        if other.number not in self._flows:
            self._flows[other.number] = inverse_search(self.grey, other.grey)
        return self._flows[other.number]


def sharpened(moments: Iterable[Moment], wanted: range) -> Iterator[tuple[Moment, Tensor]]:
    """Each of the `wanted` frames, and its result. The moments must reach `REACH` past those."""
    near = deque[Moment | None](repeat(None, 2 * REACH), 2 * REACH + 1)
    for moment in chain(moments, repeat(None, REACH)):
        near.append(moment)
        if (own := near[REACH]) is not None and own.number in wanted:
            before, after = list(near)[REACH - 1 :: -1], list(near)[REACH + 1 :]
            yield own, _accumulated(own, [*_same_shot(own, before), *_same_shot(own, after)])


def _same_shot(own: Moment, onward: list[Moment | None]) -> Iterator[Moment]:
    for moment in onward:
        if moment is None or not own.is_followed_by(moment):
            return
        yield (own := moment)


def _accumulated(own: Moment, others: list[Moment]) -> Tensor:
    if not (others and own.softness.values.any()):
        return own.restored
    flows = [torch.cat((own.step * flow, trust[None])) for flow, trust in map(own.flow_to, others)]
    like = Raster(own.restored, 1.0, own.restored.device)
    noises = own.restored.new_tensor([each.noise for each in (own, *others)])
    noises = noises.min().expand(len(noises), 1, 1, 1)  # Detail would pass for more.

    def accumulate(window: Window) -> Tensor:
        wide = _on_grid(like.around(window, _OVERLAP), own.step)
        base = own.restored[:, *as_slices(wide)]
        images, trust = base.new_empty(1 + len(others), *base.shape), []
        images[0] = base
        for image, other, flow in zip(images[1:], others, flows, strict=True):
            maps = _enlarged(flow, wide, own.step)
            _warp_into(image, other.restored, maps[:2], wide)
            trust.append(maps[2:].to(base))
        shares = torch.stack(trust) * agreement(images[1:], base, noises[1:] + _BLUR_SLACK)
        images[1:] = base.lerp(images[1:], shares)
        blocks = Blocks(images, noises)
        rows, columns = (torch.tensor(axis, device="cpu") for axis in wide)
        softness = own.softness.at(columns[None], rows[:, None]).to(base)
        result = base.lerp(blocks.joined(_weights(blocks, own, wide)), softness)
        return result[:, *as_slices(shifted(window, wide))]

    return torch.as_tensor(by_tiles(like, _TILE, accumulate, unwatched).samples)


def _warp_into(image: Tensor, source: Tensor, flow: Tensor, window: Window) -> None:
    import cv2

    x, y = targets(flow)
    places = (x + window[1].start).numpy(), (y + window[0].start).numpy()
    for plane, whole in zip(image, source.cpu().numpy(), strict=True):
        remapped = cv2.remap(whole, *places, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
        plane.copy_(torch.from_numpy(remapped))


def _weights(blocks: Blocks, own: Moment, window: Window) -> Tensor:
    """Neighbours add only to a block that they sharpen, or whose restoration they can mend."""
    change = (own.restored[:1, *as_slices(window)] - own.shot[:1, *as_slices(window)]).abs()
    restored = (blocks.cut(change)[0].mean((-2, -1), True) / _VISIBLE_CHANGE).clamp_max(1)
    weights = blocks.weights_by_power(_POWER if own.restored is own.shot else _RESTORED_POWER)
    slopes = blocks.slopes() + 1e-15
    gain = (weights * slopes).sum((0, -2, -1)) / slopes[0].sum((-2, -1))
    sharper = ((gain - _SHARPER[0]) / (_SHARPER[1] - _SHARPER[0])).clamp(0, 1)[..., None, None]
    return weights * sharper.maximum(restored)


def _on_grid(window: Window, step: int) -> Window:
    rows, columns = (range(axis.start // step * step, axis.stop) for axis in window)
    return rows, columns


def _enlarged(maps: Tensor, window: Window, step: int) -> Tensor:
    rows, columns = (slice(axis.start // step, axis.stop // step + 1) for axis in window)
    larger = interpolate(maps[None, :, rows, columns], scale_factor=step, mode="bilinear")[0]
    return larger[:, : len(window[0]), : len(window[1])]
