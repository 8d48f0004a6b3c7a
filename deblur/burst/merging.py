"""From the frames of a burst to one picture, through the ordinary diagnosis and restoration.

The frames are accumulated first, and that is all at quick effort and for a measurement. Otherwise
the sharpest are restored alone. The scene that the others bear out best starts a joint estimate,
which must predict frames that are left out of it better than their plain mean does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from deblur.burst import fusion
from deblur.burst.accumulation import accumulated
from deblur.burst.alignment import Burst, sharpest_scene
from deblur.burst.flow import Flow, lucas_kanade
from deblur.burst.joint import Joint, Start, estimate_jointly
from deblur.diagnosis.blind import support
from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Diagnosis, Photograph
from deblur.diagnosis.given import Given, Search
from deblur.diagnosis.photograph import with_reductions
from deblur.diagnosis.psf.given import GivenBlur
from deblur.feasibility import kernels
from deblur.formation.raster import Raster, Window, shifted
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError
from deblur.ground.limits import MOST_FRAMES
from deblur.ground.notices import Kind, Message, Notice
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.restoration.pipeline import restore_image
from deblur.restoration.subproblem import Workers, in_turn

_STARTS = 3  # The frames that are restored alone.
_ANCHORS_LEAD = 1.25  # Another must have so many times as much, as what moved is aligned to it.
_SURROUNDINGS, _LEAST_SIDE = 64, 512  # Pixels: round a crop, and all that shows its frames' blurs.


@dataclass(frozen=True, eq=False)
class Merged:
    """`kernels` and `weights` have an entry for each frame: None and 0 for one that is not used.

    `best` makes the sharpest frame, in the result's geometry and exposure, for a preview.
    """

    raster: Raster
    weights: list[float]
    kernels: list[Tensor | None]
    kernel: Tensor = field(default_factory=lambda: support.point().double())
    noise: float = 0.0
    remarks: list[Message] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    best: Callable[[], Raster] | None = None


def require_count(count: int) -> None:
    """Of a burst's frames."""
    if not 2 <= count <= MOST_FRAMES:
        raise InputError(f"a burst has 2 to {MOST_FRAMES} frames, not {count}")


@torch.no_grad()
@without_autocast()
def merge_images(
    images: Sequence[Raster],
    names: Sequence[str],
    reference: int,
    given: Given,
    crop: Window | None = None,
    flow: Flow = lucas_kanade,
    progress: Progress = unwatched,
    workers: Workers = in_turn,
) -> Merged:
    """In the geometry, exposure and sample type of the image at `reference`."""
    first, is_plain = images[reference], given.options.effort == "quick" or given.is_measurement
    crop, share = crop or first.whole, 0.5 if is_plain else 0.1
    window = first.around(crop, max(_SURROUNDINGS, (_LEAST_SIDE - min(map(len, crop))) // 2))
    burst = Burst.of(
        images, names, reference, window, given.is_measurement, flow, part_of(progress, 0, share)
    )
    anchor, frames = burst.ranking[0], list(burst.frames)
    frames[anchor] = burst.checked(anchor)
    picture, shares = accumulated(frames, anchor, burst.canvas, part_of(progress, share, share))
    found = Merged(picture, shares, [None] * len(frames))
    if given.is_measurement:
        found = replace(found, remarks=[Notice(Kind.MEASUREMENT)])
    elif not is_plain:
        found = _restored(burst, found, given, part_of(progress, 0.2, 0.8), workers)
    each_kernel: list[Tensor | None] = [None] * len(images)
    weights, best = [0.0] * len(images), burst.numbers[anchor]
    for n, kernel, weight in zip(burst.numbers, found.kernels, found.weights, strict=True):
        each_kernel[n], weights[n] = kernel, weight
    how = "accumulated" if is_plain else "merged"
    remark = f"{how} {len(frames)} of {len(images)} frames; the sharpest is {names[best]}"
    as_first = partial(_cut, first, shifted(crop, window), given.options.dtype or "same")
    return replace(
        found,
        raster=as_first(found.raster),
        weights=weights,
        kernels=each_kernel,
        remarks=[remark, *found.remarks],
        warnings=burst.warnings,
        best=lambda: as_first(fusion.registered(burst.frames[anchor], burst.canvas)),
    )


def _cut(like: Raster, window: Window, kind: str, picture: Raster) -> Raster:
    result = like.blank(len(window[0]), len(window[1]), kind)
    least = min(0, like.extremes[0])
    for band in picture.bands(window):
        result.write(shifted(band, window), picture.read(band).clamp_min_(least))
    return result


def _restored(
    burst: Burst, mean: Merged, given: Given, progress: Progress, workers: Workers
) -> Merged:
    options = replace(given.options, dtype="float32", kind="photograph")
    floats, picture = replace(given, options=options), replace(mean.raster, alpha=None)
    joint = None
    if len(burst.frames) > 1:
        start = _start(burst, floats, part_of(progress, 0, 0.45), workers)
        joint = estimate_jointly(burst.frames, start, part_of(progress, 0.45, 0.2))
    if joint is None:  # The frames share one blur, if they have any.
        found = restore_image(picture, floats, None, part_of(progress, 0.65, 0.35), workers)
        kernel, noise = found.diagnosis.kernel, found.diagnosis.noise
        remarks = found.remarks * found.diagnosis.is_blurred
        return replace(mean, raster=found.image, kernel=kernel, noise=noise, remarks=remarks)
    scene = fusion.registered(joint.as_in(burst.home, start.scene), picture)
    joint = replace(joint, frames=[joint.as_in(burst.home, frame) for frame in joint.frames])
    anchor, was_blurred = start.index, start.found.is_blurred
    del start
    kernel, shares = fusion.equivalent_kernel(joint)
    picture = fusion.fused(joint, scene, anchor, kernel, part_of(progress, 0.65, 0.2))
    del scene
    kernel = kernel if was_blurred else fusion.without_softness(kernel, joint)
    floats = replace(floats, blur=GivenBlur((kernel,)), linear=False)
    rest = part_of(progress, 0.85, 0.15)
    found = restore_image(picture, floats, None, rest, workers, partial(_with_noise_of, joint))
    each: list[Tensor | None] = [
        kernels.normalised(support.reframed(k)) for k in joint.kernels[:, 0]
    ]
    return Merged(found.image, shares, each, found.diagnosis.kernel, found.diagnosis.noise)


def _start(burst: Burst, given: Given, progress: Progress, workers: Workers) -> Start:
    """Of the sharpest frames, each restored alone. A compact kernel keeps most detail."""
    anchor, *others = burst.ranking[:_STARTS]
    chosen = [anchor, *(n for n in others if burst.frames[n].white == torch.inf)]
    given, starts = replace(given, search=Search.FRAME), []
    for done, index in enumerate(chosen):
        own = replace(burst.frames[index].raster, alpha=None)
        share = part_of(progress, done / len(chosen), 1 / len(chosen))
        found = restore_image(own, given, None, share, workers)
        assert isinstance(found.diagnosis, Photograph)
        scene = replace(burst.checked(index), raster=found.image)
        starts.append(Start(index, scene, found.diagnosis, burst.canvas.shape))
        if not found.diagnosis.is_blurred and done == 0:
            break

    def detail_kept(start: Start) -> float:
        energy = float(start.found.kernel.square().sum()) * start.found.is_blurred
        return energy * (_ANCHORS_LEAD if start.index == anchor else 1)

    starts.sort(key=detail_kept, reverse=True)
    return starts[
        sharpest_scene([each.scene for each in starts], burst.canvas) if starts[1:] else 0
    ]


def _with_noise_of(joint: Joint, image: Raster, given: Given, progress: Progress) -> Diagnosis:
    """One picture hides its coarser noise under its detail, but the frames' residuals show it."""
    found = diagnose(image, given, progress)
    assert isinstance(found, Photograph)
    noises = []
    for noise, group in zip(found.noises, found.levels.groups, strict=False):
        scale = len(image.samples[group]) ** 0.5 / float(found.levels.span[group.start])
        noises.append(replace(noise, deviation=noise.deviation.maximum(scale * joint.noise())))
    return with_reductions(replace(found, noises=noises))
