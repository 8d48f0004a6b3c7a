"""From the frames of a burst to one picture, through the ordinary diagnosis and restoration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from deblur.burst import fusion
from deblur.burst.frames import Frame
from deblur.burst.joint import estimate_jointly
from deblur.burst.registration import Reference, sharpness
from deblur.diagnosis.blind import support
from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.given import Given
from deblur.diagnosis.psf.given import GivenBlur
from deblur.feasibility import kernels
from deblur.formation.raster import Raster
from deblur.ground.devices import without_autocast
from deblur.ground.errors import InputError
from deblur.ground.limits import MOST_FRAMES
from deblur.ground.notices import Kind, Message, Notice
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.restoration.pipeline import restore_image
from deblur.restoration.subproblem import Workers, in_turn

_SMALLEST_SIDE = 32
_SURVEYED_SIDE = 800  # Pixels; at this size, noise adds little to sharpness.


@dataclass(frozen=True, eq=False)
class Merged:
    """`kernels` and `weights` have an entry for each frame: None and 0 for one that is not used."""

    raster: Raster
    kernel: Tensor
    noise: float
    kernels: list[Tensor | None]
    weights: list[float]
    remarks: list[Message] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)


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
    progress: Progress = unwatched,
    workers: Workers = in_turn,
) -> Merged:
    """In the geometry, exposure and sample type of the image at `reference`."""
    frames, warnings = _registered(images, names, reference, part_of(progress, 0, 0.1))
    used, first = list(frames.values()), images[reference]
    anchor, home = _sharpest(used), list(frames).index(reference)
    rest = part_of(progress, 0.1, 0.9)
    if given.options.effort == "quick":
        raster, shares = fusion.accumulated(used, anchor, home, rest)
        found = Merged(raster, support.point().double(), 0.0, [None] * len(used), shares)
    else:
        found = _restored(first, used, anchor, home, given, rest, workers)
    result = first.blank(*first.shape, given.result_type)
    least = min(0, float(first.samples.min()))
    for band in result.bands():
        result.write(band, found.raster.read(band).clamp_min_(least))
    each_kernel: list[Tensor | None] = [None] * len(images)
    weights = [0.0] * len(images)
    for n, kernel, weight in zip(frames, found.kernels, found.weights, strict=True):
        each_kernel[n], weights[n] = kernel, weight
    how, sharpest = (
        "accumulated" if given.options.effort == "quick" else "merged",
        list(frames)[anchor],
    )
    remark = f"{how} {len(used)} of {len(images)} frames; the sharpest is {names[sharpest]}"
    remarks = [remark, *found.remarks]
    return Merged(result, found.kernel, found.noise, each_kernel, weights, remarks, warnings)


def _registered(
    images: Sequence[Raster], names: Sequence[str], reference: int, progress: Progress
) -> tuple[dict[int, Frame], list[Notice]]:
    first = images[reference]
    if min(first.shape) < _SMALLEST_SIDE:
        raise InputError(f"frames must be at least {_SMALLEST_SIDE} pixels each way")
    fixed, frames, warnings = Reference(first), {}, []
    for n, (image, name) in enumerate(zip(images, names, strict=True)):
        if image.gaps(image.whole) is not None:
            raise InputError(f"{name} has NaN or missing pixels; replace them with numbers")
        if image.samples.shape != first.samples.shape:
            own, wanted = ("{2}×{1}×{0}".format(*each.samples.shape) for each in (image, first))
            warnings.append(Notice(Kind.FRAME_OF_OTHER_SIZE, name=name, own=own, wanted=wanted))
        elif (frame := fixed.frame if n == reference else fixed.register(image)) is None:
            warnings.append(Notice(Kind.FRAME_OF_OTHER_SCENE, name=name, first=names[reference]))
        else:
            frames[n] = frame
        progress((n + 1) / len(images))
    return frames, warnings


def _sharpest(frames: list[Frame]) -> int:
    """By the middle, which all of them cover."""
    shape = frames[0].raster.shape
    rows, columns = (range(length // 10, length - length // 10) for length in shape)
    reduction = min(math.ceil(max(shape) / _SURVEYED_SIDE), min(shape) // 8)
    greys = (frame.read((rows, columns), reduction)[0].mean(0) for frame in frames)
    return int(np.argmax(list(map(sharpness, greys))))


def _restored(
    first: Raster,
    frames: list[Frame],
    anchor: int,
    home: int,
    given: Given,
    progress: Progress,
    workers: Workers,
) -> Merged:
    """The sharpest frame is restored alone, and all the frames then correct that."""
    floats = replace(given, options=replace(given.options, dtype="float32"), is_by_region=False)
    own = replace(frames[anchor].raster, alpha=None)
    found = restore_image(own, floats, None, part_of(progress, 0, 0.4), workers)
    alone, diagnosis = found.image, found.diagnosis
    assert isinstance(diagnosis, Photograph)
    if len(frames) == 1:
        return Merged(
            alone, diagnosis.kernel, diagnosis.noise, [diagnosis.kernel], [1.0], found.remarks
        )
    restored = replace(frames[anchor], raster=alone)
    joint = estimate_jointly(frames, restored, diagnosis, part_of(progress, 0.4, 0.25))
    scene = fusion.registered(joint.as_in(home, restored), first, unwatched)
    joint = replace(joint, frames=[joint.as_in(home, frame) for frame in joint.frames])
    del alone, restored, found
    kernel, shares = fusion.equivalent_kernel(joint)
    picture = fusion.fused(joint, scene, anchor, kernel, part_of(progress, 0.65, 0.15))
    del scene
    given = replace(floats, blur=GivenBlur((kernel,)), linear=False)
    image = replace(picture, alpha=None)
    found = restore_image(image, given, None, part_of(progress, 0.8, 0.2), workers)
    each: list[Tensor | None] = [
        kernels.normalised(support.reframed(k)) for k in joint.kernels[:, 0]
    ]
    return Merged(found.image, found.diagnosis.kernel, found.diagnosis.noise, each, shares)
