"""`restore`, `merge` and `estimate_kernel`: the library's entry points."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur.api.arrays import ArraySource, ChannelAxis
from deblur.burst.merging import merge_images, require_count
from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Measurement, Photograph
from deblur.diagnosis.given import Given
from deblur.diagnosis.psf.given import central_kernel
from deblur.diagnosis.recognition import with_kind
from deblur.feasibility import kernels
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.blur import Blur
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.feasibility.solvers.base import Solver
from deblur.files.given import is_operator, loaded
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.ground.notices import Notice
from deblur.ground.options import Options, Rectangle
from deblur.priors.registry import Prior
from deblur.restoration.image_set import ImageSet, joined
from deblur.restoration.inverting import invert
from deblur.restoration.result import Result

Kernel = kernels.KernelLike | os.PathLike[str] | VaryingBlur
Image = TypeVar("Image", Tensor, NDArray[Any])


@dataclass(frozen=True, eq=False)
class Restoration(Generic[Image]):
    """The result of `restore`, in the same kind of array as its input.

    Attributes
    ----------
    image
        The restored image, with the input's shape and device; and its dtype, unless another was
        asked for or it is a measurement or counts.
    kernel
        The kernel, summing to 1. If it was estimated, there is one for each image of a batch,
        and a single point means that no blur was found and the image is unchanged.
        Of a blur that varies, it is the central one; of any other operator but a `Blur`, a point.
    noise
        The noise as a fraction of full scale: a float, or one value for each image of a batch.
    verdict
        Where the kernel came from: ``"given"``, ``"found"`` or ``"forced"``. Or why the image is
        unchanged: it is ``"sharp"``, or ``"featureless"``, or its blur is ``"unexplained"``.
    runners_up
        Other estimates of the kernel, the best first; any can be given as `kernel`.
    blur
        The whole blur if it varies over the frame, and else None. It can be given as `kernel`.
    background, gain
        For counts and volumes, as given or estimated, in the image's own units; else None.
        Of a background that varies, it is the mean.
    kernel_scale
        The share of `kernel`'s size that was used. Below 1, the image contradicted the kernel, and
        a narrower copy was applied. Like `noise`, there is one for each image of a batch.
    background_map
        If the background varies, all of it, as ``(H, W)`` or for each channel; else None.
    iterations
        How many Richardson–Lucy took; None under any other method.
    chi_squared, flux_kept
        For counts and volumes, the check of the result, blurred again, against the input: the
        reduced χ², and the share of the counted light that it holds. Both should be near 1.
    remarks
        What was found, in the words that the command prints.
    frame_kernels, frame_weights
        From `merge`: each frame's kernel and share of the result; None and 0 if it was left out.
        `kernel` is then that of one frame that would say as much as all of them.

    For a batch, `verdict`, `runners_up`, `blur`, `background_map`, `iterations` and `remarks` are
    lists, in row-major order.
    """

    image: Image
    kernel: Image
    noise: float | Image
    verdict: str | list[str] = "given"
    runners_up: list[Image] | list[list[Image]] = field(default_factory=list, repr=False)
    blur: VaryingBlur | RegionalBlur | list[VaryingBlur | RegionalBlur | None] | None = None
    background: float | Image | None = None
    gain: float | Image | None = None
    kernel_scale: float | Image = 1.0
    background_map: Image | list[Image | None] | None = None
    iterations: int | list[int | None] | None = None
    chi_squared: float | Image | None = None
    flux_kept: float | Image | None = None
    remarks: str | list[str] = ""
    frame_kernels: list[Image | None] | None = None
    frame_weights: list[float] | None = None


def restore(
    image: Image,
    kernel: Kernel | Sequence[Kernel] | LinearOperator = Options.kernel,
    noise: float | str | None = None,
    prior: Prior | None = None,
    boundary: str = Options.boundary,
    *,
    strength: float = Options.strength,
    effort: str = Options.effort,
    kind: str | None = None,
    solver: str | Solver | None = None,
    linear: bool | None = None,
    mask: Tensor | NDArray[Any] | None = None,
    region: Rectangle | None = None,
    force: bool = Options.force,
    verify: bool | None = None,
    background: float | Tensor | NDArray[Any] | str | os.PathLike[str] | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    iterations: int | None = None,
    channel_axis: ChannelAxis = "auto",
    voxel_size: Sequence[float] | None = None,
    oversampling: float = Options.oversampling,
    dtype: object = None,
    tile: int | None = None,
    device: str | torch.device | None = None,
) -> Restoration[Image]:
    """Remove blur from an image.

    Parameters
    ----------
    image
        A ``(..., C, H, W)`` tensor, a ``(..., H, W, C)`` array, or ``(H, W)`` of either. Floats
        may have any range; integers are rounded and clipped to their type. NaN, and what a
        masked array hides, come back as they were.
        Under a 3-D kernel it is ``(..., Z, H, W)``.
        A batch is all photographs or all measurements. Each image gets the result that it would get
        alone; but counts that show one scene are a time series, and share one gain and one count
        of iterations.
    kernel
        A 2-D or 3-D tensor or array, a spec such as ``"disk:radius=4"``, a file's path, a
        `VaryingBlur`, `MotionBlur` or `RegionalBlur`, a list with one of these for each channel,
        or ``"auto"``.
        ``"light:x=410,y=220,size=61"`` takes it from the streak or star in that square, and
        ``"stars"`` averages the image's own stars or beads: in 3-D, if it is a stack.
        Any other `LinearOperator` is taken as it is, and the result has the shape that it acts on.
    noise
        Standard deviation as a fraction of full scale, which is 1 for floats. None estimates it.
        ``"poisson"`` is for photon counts, whose result is in floats and without the background.
    prior
        ``"learned"`` (the default for photographs), ``"tv"``, ``"positive"`` (Richardson–Lucy, the
        default for measurements), weights from `load_prior`, or a function
        ``(image, noise_level) -> image`` that denoises a ``(1, C, H, W)`` tensor.
    boundary
        ``"unknown"`` for a scene that goes on beyond the frame, or ``"circular"``.
    strength
        Restores as if the noise were so many times smaller: above 1 is sharper and noisier.
    effort
        ``"quick"`` trades quality for speed. ``"normal"`` takes only shortcuts that cost about a
        tenth of a decibel or less. ``"best"`` takes none.
    kind
        ``"photograph"`` or ``"measurement"``. By default a volume, a field of points, and counts on
        an empty background are measurements, whose result is in floats and keeps their flux.
    solver
        One of the papers' methods, to run instead of a prior; or with one, as in ``"cq+tv"``.
        Under ``"+learned"``, weights or a denoiser that are given as `prior` are used.
    linear
        Whether the image is sRGB that was blurred in linear light. None decides from the image.
    mask
        ``(H, W)``, false or zero at pixels to ignore; they come back as they were. Borders,
        stamps, stuck pixels and clipping are found without it. With a moving subject's kernel,
        it may be true over all of its smear, and some way beyond.
    region
        ``(left, top, width, height)``: where to estimate the kernel. All the image is restored.
    force
        Sharpen the soft parts even if little gain is expected, or the subject is in focus.
    verify
        Whether to fade the restoration out where it does harm. None does so if it was estimated.
    background, gain
        The value of a pixel that sees none of the scene, and what one photon adds to it. The
        background may be a map, of the shape ``(H, W)`` or the image's own, or a map's file.
    read_noise
        The camera's, in electrons.
    iterations
        A fixed count of Richardson–Lucy, which then is the default prior.
    channel_axis
        As in scikit-image: the axis of the channels, or None if there is none.
    voxel_size
        ``(z, y, x)`` or ``(y, x)``, in nanometres.
    oversampling
        How many of the kernel's samples span one pixel.
    dtype
        ``"same"``, ``"float32"`` or ``"float64"``. Values keep their scale.
    tile
        The side of the tiles into which a large image is cut.
    device
        Where to work, one tile at a time; by default where the image is.

    Warns
    -----
    UserWarning
        If a given kernel looks mistaken, or the image contradicts it; if the layout seems not to be
        the one meant; and if the dtype loses over 1% of a measurement's light; and if a
        measurement's background is unknown, or its result does not fit it.

    Examples
    --------
    >>> from deblur import Blur
    >>> sharp = torch.zeros(64, 64)
    >>> sharp[20:40, 25:35] = 0.5
    >>> blurred = Blur("disk:radius=3", (64, 64))(sharp)
    >>> result = restore(blurred, "disk:radius=3")
    >>> bool((result.image - sharp).norm() < 0.2 * (blurred - sharp).norm())
    True
    """
    given = loaded(Options.from_arguments(locals()))
    if is_operator(kernel):
        return _inverted(image, kernel, given, channel_axis)
    image_set = ImageSet(_source(image, given, channel_axis), given)
    groups = [image_set.restored(group) for group in image_set.groups]
    source: ArraySource = cast(ArraySource, image_set.source)
    results: list[Result] = [each for group in groups for each in group]
    _warn([*source.warnings, *(warning for each in results for warning in each.warnings)])
    restored = source.join([joined([each.image for each in group]) for group in groups])
    used = None if given.blur.is_by_channel else given.blur.for_image(results[0].image)[0]
    shared = central_kernel(used) if isinstance(used, Tensor | VaryingBlur) else None
    return _restoration(source, restored, results, shared)


def _source(image: Any, given: Given, channel_axis: ChannelAxis = "auto") -> ArraySource:
    device = None if given.options.device is None else choose_device(str(given.options.device))
    return ArraySource(image, channel_axis, device, given.blur.is_by_channel)


def _warn(notices: list[Notice], depth: int = 1) -> None:
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, stacklevel=2 + depth)


def _inverted(
    image: Image, operator: LinearOperator, given: Given, channel_axis: ChannelAxis
) -> Restoration[Any]:
    """An operator acts on tensors, so an array's channels go first for it."""
    is_signal = getattr(image, "ndim", 0) == 1
    source: ArraySource = _source(image[None] if is_signal else image, given, channel_axis)
    data = source.as_tensor().reshape(image.shape) if is_signal else source.as_tensor()
    if given.mask is not None:
        masks = np.asarray(source.by_page(given).mask)
        leading = (*source.batch, 1, 1)[: data.ndim - 2] if masks.ndim > 2 else ()
        given = replace(given, mask=masks.reshape(*leading, *masks.shape[-2:]))
    placed = copy.deepcopy(operator).to(source.device) if source.device else operator
    scene, noise = invert(placed, data, given)
    _warn(given.warnings, 2)
    kernel = operator.kernel.detach() if isinstance(operator, Blur) else data.new_ones(1, 1)
    restored = source.from_tensor(scene, given.result_type)
    return Restoration(cast(Any, restored), source.like(kernel.cpu()), noise)


def _restoration(
    source: ArraySource, restored: Any, results: list[Result], shared: Tensor | None
) -> Restoration[Any]:
    def listed(values: list[Any]) -> Any:
        return values if source.shape else values[0]

    def numbers(values: list[float]) -> Any:
        each = torch.tensor(values, dtype=torch.float64, device="cpu")
        return None if not values else source.gather(list(each)) if source.shape else values[0]

    def background_map(found: Measurement) -> Any:
        low, high = found.background.extremes
        values = found.background.over(results[0].image.whole).squeeze(0)
        return None if low == high else source.like(values)

    found, fits = [each.diagnosis for each in results], [each.fit for each in results]
    counted = [each for each in found if isinstance(each, Measurement)]
    fits = fits if any(fits) else []
    return Restoration(
        restored,
        source.gather([each.kernel for each in found]) if shared is None else source.like(shared),
        numbers([each.noise for each in found]),
        listed([each.verdict.value for each in found]),
        listed([list(map(source.like, each.runners_up)) for each in found]),
        listed([each.varying for each in found]),
        numbers([each.background.mean for each in counted]),
        numbers([each.photons.gain for each in counted]),
        numbers([float(x.kernel_scale) if isinstance(x, Photograph) else 1.0 for x in found]),
        listed(list(map(background_map, counted))) if counted else None,
        listed([each.iterations for each in results]),
        numbers([fit.chi_squared if fit else math.nan for fit in fits]),
        numbers([fit.flux_kept if fit else math.nan for fit in fits]),
        listed(["; ".join(map(str, each.remarks)) for each in results]),
    )


def merge(
    frames: Sequence[Image] | Image,
    reference: int = 0,
    *,
    prior: Prior | None = None,
    strength: float = Options.strength,
    effort: str = Options.effort,
    kind: str | None = None,
    dtype: object = None,
    tile: int | None = None,
    device: str | torch.device | None = None,
) -> Restoration[Image]:
    """Make one sharp picture from a burst of 2 to 100 frames.

    Parameters
    ----------
    frames
        Images as for `restore`, in a list or along a first axis.
    reference
        The index of the frame whose geometry, exposure and type the result has.
    effort
        ``"quick"`` is Fourier burst accumulation alone, which estimates no kernel.
    kind
        A ``"measurement"``, such as a field of stars, is only accumulated, which keeps its flux.
    prior, strength, dtype, tile, device
        As for `restore`.

    Warns
    -----
    UserWarning
        Of each frame that is left out, as being of another size or scene.
    """
    given = loaded(Options.from_arguments(locals()))
    if not hasattr(frames, "__len__") or isinstance(frames, str) or getattr(frames, "ndim", 3) < 3:
        raise InputError("frames must be a list of images, or a stack with the frames first")
    require_count(len(frames))
    if reference not in range(-len(frames), len(frames)):
        raise InputError(f"reference must be the index of a frame, not {reference!r}")
    reference = int(reference) % len(frames)
    source = _source(frames[reference], given)
    sources = [ArraySource(frame, device=source.first().device) for frame in frames]
    if any(each.batch for each in sources):
        raise InputError("each frame must be one image, and not a batch")
    names = [f"frame {n}" for n in range(len(sources))]
    images = [each.first() for each in sources]
    given = with_kind(given, images[reference], None)
    found = merge_images(images, names, reference, given)
    _warn(found.warnings)
    result: Restoration[Any] = Restoration(
        cast(Any, source.join([joined([found.raster])])),
        source.like(found.kernel),
        found.noise,
        "found",
        remarks="; ".join(map(str, found.remarks)),
        frame_kernels=[each if each is None else source.like(each) for each in found.kernels],
        frame_weights=found.weights,
    )
    return result


def estimate_kernel(
    image: Image, size: int | None = None, *, region: Rectangle | None = None, force: bool = False
) -> Image:
    """Estimate the blur of an image, or of each image of a batch, as `restore` lays them out.

    Parameters
    ----------
    size
        The kernel's side, which must hold the whole blur. None chooses it.
    region, force
        As for `restore`.

    Returns
    -------
    A kernel that sums to 1; a single point if the image shows no credible blur.
    """
    given = loaded(Options(kernel_size=size, region=region, force=force))
    image_set = ImageSet(_source(image, given), given)
    found = [
        diagnose(*pair).kernel for group in image_set.groups for pair in image_set.given_for(group)
    ]
    return cast(Image, cast(ArraySource, image_set.source).gather(found))
