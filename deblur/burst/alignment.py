"""Bring a burst's frames onto one another, and let them check one another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from deblur.burst.agreement import lone_things
from deblur.burst.exposure import with_clipping
from deblur.burst.flow import Flow, round_trip, warped
from deblur.burst.frames import Frame, Map, mapped, reduction_to
from deblur.burst.registration import Reference, band_passed
from deblur.burst.sensor_pattern import without_bands, without_stuck_pixels
from deblur.formation.neighbourhoods import box_mean, dilated
from deblur.formation.raster import Raster, Window
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice
from deblur.ground.progress import Progress, part_of

_SMALLEST_SIDE = 32
_RANKED_SIDE, _FLOW_SIDE, _CHECKED_SIDE = 800, 400, 2000  # The most pixels for each job.
_AS_SHARP = 0.96  # Of the sharpest. The reference leads if it is so sharp.
_AS_GOOD = 0.9  # Likewise the first scene. One that had a wrong kernel falls far lower.
_WITH_LONE_THINGS = 0.9  # Of its sharpness. Where they cross an edge, some of them would stay.
_MORE_THAN_SPECKS = 0.002  # Of its area.
_STILL = 1.5  # Pixels. With no more drift, a sharp star could pass for a stuck pixel.
_CROP_ROOM = 64  # Pixels of each frame, beyond those that the homography takes into a crop.
_WITNESSES = 4
# A flow is followed where it leaves at most this share of a difference's power, and where that is
# so many times what noise makes; or, in amplitude, what blur makes.
_EXPLAINED, _ABOVE_USUAL = 0.2, 5.0
_FLOW_WINDOW, _LEAST_MOVED = 15, 0.5  # Pixels; and the share of them that must be explained.
_ROUND_TRIP = 1.0  # Pixels, at the flow's size.


@dataclass(frozen=True, eq=False)
class Burst:
    """The `frames` that are used, their `numbers` among all, and why any other is not.

    `home` is the reference's index in `frames`, and `ranking` has their indices, sharpest first.
    """

    frames: list[Frame]
    numbers: list[int]
    home: int
    ranking: list[int]
    warnings: list[Notice]

    @classmethod
    def of(
        cls,
        images: Sequence[Raster],
        names: Sequence[str],
        reference: int,
        window: Window,
        is_measurement: bool,
        flow: Flow,
        progress: Progress,
    ) -> Self:
        """The reference is cut to `window`."""
        warnings = _misfits(images, names, reference)
        alike = [n for n in range(len(images)) if n not in warnings]
        rasters = dict(zip(alike, without_stuck_pixels([images[n] for n in alike]), strict=True))
        fixed, found = Reference(rasters[reference]), dict[int, Frame]()
        for n, raster in rasters.items():
            if frame := fixed.frame if n == reference else fixed.register(raster):
                found[n] = frame
            else:
                first = names[reference]
                warnings[n] = Notice(Kind.FRAME_OF_OTHER_SCENE, name=names[n], first=first)
            progress((n + 1) / len(images) / 2)
        if is_measurement and max(map(_drift, found.values())) < _STILL:
            found = {n: replace(frame, raster=images[n]) for n, frame in found.items()}
        cut = [frame.cropped(window, _CROP_ROOM * (n != reference)) for n, frame in found.items()]
        frames, home = without_bands(with_clipping(cut)), list(found).index(reference)
        ranking = _by_sharpness(frames, home)
        checked = _checked(frames, ranking, ranking[0], frames[home].raster)
        if checked.rejected and checked.rejected.values.float().mean() > _MORE_THAN_SPECKS:
            ranking = _by_sharpness(
                [checked if n == ranking[0] else x for n, x in enumerate(frames)], home
            )
        if not is_measurement:  # Stars keep their places, and a flow would only follow the noise.
            frames = _followed(frames, ranking[0], home, flow, part_of(progress, 0.5, 0.5))
        return cls(frames, list(found), home, ranking, [warnings[n] for n in sorted(warnings)])

    @property
    def canvas(self) -> Raster:
        """The reference, whose geometry the result has."""
        return self.frames[self.home].raster

    def checked(self, index: int) -> Frame:
        """That frame, without what it alone shows. Only so can it be the base for the others."""
        return _checked(self.frames, self.ranking, index, self.canvas)


def _checked(frames: list[Frame], ranking: list[int], index: int, canvas: Raster) -> Frame:
    frame, others = frames[index], [n for n in ranking if n != index][:_WITNESSES]
    if len(others) < 2:
        return frame
    step = reduction_to(_CHECKED_SIDE, canvas.shape)
    seen = [frames[n].read(canvas.whole, step) for n in (index, *others)]
    rest = torch.stack([image.where(is_known, torch.nan) for image, is_known in seen[1:]])
    own = seen[0][0].where(seen[0][1], rest.nanmedian(0).values.nan_to_num())
    noises = own.new_tensor([frames[n].noise / step for n in (index, *others)])
    lone = lone_things(own, rest, noises.hypot(noises[1:].median()).view(-1, 1, 1, 1))
    return replace(frame, rejected=Map(lone, step)) if lone.any() else frame


def _misfits(images: Sequence[Raster], names: Sequence[str], reference: int) -> dict[int, Notice]:
    first, warnings = images[reference], {}
    if min(first.shape) < _SMALLEST_SIDE:
        raise InputError(f"frames must be at least {_SMALLEST_SIDE} pixels each way")
    for n, (image, name) in enumerate(zip(images, names, strict=True)):
        if image.gaps(image.whole) is not None:
            raise InputError(f"{name} has NaN or missing pixels; replace them with numbers")
        if image.samples.shape != first.samples.shape:
            own, wanted = ("{2}×{1}×{0}".format(*each.samples.shape) for each in (image, first))
            warnings[n] = Notice(Kind.FRAME_OF_OTHER_SIZE, name=name, own=own, wanted=wanted)
    return warnings


def _drift(frame: Frame) -> float:
    y, x = frame.homography.new_tensor(frame.raster.shape) / 2
    across, down = mapped(frame.homography, x, y)
    return float(torch.hypot(across - x, down - y))


def _sharpness(frames: list[Frame], canvas: Raster, own_share: float) -> Tensor:
    """The power of each one's slopes. Noise and artefacts, which no other has, count by that share.

    The mean over directions is a geometric one, since a shake leaves one of them empty.
    """
    step = reduction_to(_RANKED_SIDE, canvas.shape)

    def slopes(frame: Frame) -> tuple[Tensor, Tensor]:
        image, is_known = frame.read(canvas.whole, step)
        is_inner = dilated(1.0 - is_known[None].float(), 2).cpu() == 0
        return torch.stack(torch.gradient(band_passed(image.mean(0)))).float(), is_inner

    each = list(map(slopes, frames))
    is_shared = torch.stack([is_inner for _, is_inner in each]).all(0)
    is_shared = is_shared if is_shared.any() else ~is_shared
    found = torch.stack([(own * is_shared).flatten(1) for own, _ in each])
    shared = found @ ((found.sum(0) - found) / max(1, len(found) - 1)).lerp(found, own_share).mT
    merits: Tensor = torch.linalg.det(shared + shared.mT).relu().sqrt()
    return merits


def sharpest_scene(scenes: list[Frame], canvas: Raster) -> int:
    """The first, unless the others bear out another better, as when its kernel was wrong.

    Each was restored under a kernel that also shifts it, so they are registered again.
    """
    step = reduction_to(_RANKED_SIDE, canvas.shape)
    first, *others = (Raster(x.read(canvas.whole, step)[0], 1.0, canvas.device) for x in scenes)
    fixed = Reference(first)
    views = [fixed.frame, *(fixed.register(each) or Frame.still(each) for each in others)]
    merits = _sharpness(views, first, 0)
    merits[0] /= _AS_GOOD
    return int(merits.argmax())


def _by_sharpness(frames: list[Frame], home: int) -> list[int]:
    merits = _sharpness(frames, frames[home].raster, 0.5)
    merits[home] /= _AS_SHARP
    merits *= merits.new_tensor([_WITH_LONE_THINGS if x.rejected else 1 for x in frames])
    # A frame that is clipped would leave holes in the base.
    return sorted(
        range(len(frames)), key=lambda n: (frames[n].white < torch.inf and n != home, -merits[n])
    )


def _followed(
    frames: list[Frame], anchor: int, home: int, flow: Flow, progress: Progress
) -> list[Frame]:
    """Each with a flow from the anchor, where a homography leaves things out of place."""
    canvas, found = frames[home].raster, list(frames)
    step = reduction_to(_FLOW_SIDE, canvas.shape)
    base, is_base = (x.cpu() for x in frames[anchor].read(canvas.whole, step))
    low, high = base.aminmax()
    span = float(high - low) or 1.0
    fixed = ((base.mean(0) - low) / span).float()

    slopes = torch.hypot(*torch.gradient(box_mean(fixed, 3)))
    detail = box_mean(slopes.square() * box_mean(is_base.float(), 5).gt(0.99), _FLOW_WINDOW)

    def misfit(moving: Tensor) -> Tensor:
        return box_mean(box_mean(moving - fixed, 3).square(), _FLOW_WINDOW)

    for n, frame in enumerate(frames):
        progress(n / len(frames))
        image, is_known = (x.cpu() for x in frame.read(canvas.whole, step))
        moving = ((image.mean(0) - low) / span).float().where(is_known & is_base, fixed)
        noise = (frame.noise**2 + frames[anchor].noise ** 2) / (3 * step * span) ** 2
        if (before := misfit(moving) - _ABOVE_USUAL * noise).max() <= 0 or n == anchor:
            continue
        forward = flow(fixed, moving)
        after = misfit(warped(moving[None], forward)[0])
        # What no flow explains is a difference in blur, which would also pass for a small motion.
        by_blur = ((after - noise).relu() / (detail + 1e-12))[detail >= detail.median()].median()
        is_right = (after < _EXPLAINED * before) & (before > _ABOVE_USUAL**2 * by_blur * detail)
        is_right &= box_mean(is_right.float(), _FLOW_WINDOW) > _LEAST_MOVED
        if is_right.any():
            is_right &= round_trip(forward, flow(moving, fixed)) < _ROUND_TRIP
            share = (3 * box_mean(is_right.float(), _FLOW_WINDOW)).clamp(0, 1)
            found[n] = replace(frame, flow=Map(step * forward * share, step))
    return found
