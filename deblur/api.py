"""`restore`, `merge` and `estimate_kernel`: the library's entry points."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar, cast

import torch
from numpy.typing import NDArray
from torch import Tensor

from deblur import kernels
from deblur.arrays import ArrayLayout, ChannelAxis, could_be_stack
from deblur.burst.merging import merge_images, require_count
from deblur.devices import choose_device
from deblur.diagnosis.counts.background import Background
from deblur.diagnosis.diagnose import estimate_blur
from deblur.diagnosis.psf.given import GivenBlur, central_kernel
from deblur.diagnosis.recognition import is_measurement, shows_points
from deblur.errors import InputError
from deblur.files.given import loaded
from deblur.image import InputImage
from deblur.notices import Kind, Notice
from deblur.operators.base import LinearOperator
from deblur.operators.blur import Blur
from deblur.operators.varying import VaryingBlur
from deblur.options import Options, Rectangle
from deblur.raster import Raster
from deblur.restoration.inverting import invert
from deblur.restoration.methods import Prior, is_prior_ignored
from deblur.restoration.pipeline import Findings, restore_image
from deblur.restoration.series import Series
from deblur.solvers.base import Solver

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
        The whole blur if it varies over the frame, and else None.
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
    runners_up: list[Image] | list[list[Image]] = field(default_factory=list)
    blur: VaryingBlur | list[VaryingBlur | None] | None = None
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
        Each image of a batch gets the result that it would get alone; but counts that show one
        scene are a time series, and share one gain and one count of iterations.
    kernel
        A 2-D or 3-D tensor or array, a spec such as ``"disk:radius=4"``, a file's path, a
        `VaryingBlur`, a list with one of these for each channel, or ``"auto"``.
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
        Above 1 is sharper and noisier; below 1 is smoother.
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
        stamps, stuck pixels and clipping are found without it. For a moving subject, it may be
        true over all of its smear, and some way beyond.
    region
        ``(left, top, width, height)``: where to estimate the kernel. All the image is restored.
    force
        Apply the best estimate even if it is expected to do no good, or the subject is in focus.
    verify
        Whether to fade the restoration out where it does harm. None does so if the blur was found.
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
    if isinstance(kernel, LinearOperator) and not isinstance(kernel, VaryingBlur):
        return _inverted(image, kernel, Options.from_arguments(locals()), channel_axis)
    options = loaded(Options.from_arguments({**locals(), "mask": None}))
    blur, voxel = GivenBlur.of(options), options.voxel_or((None, None))
    is_stack = could_be_stack(image, channel_axis) and len(options.voxel_size or "ZYX") == 3
    is_volume = blur.is_for_volumes(voxel[0] is not None, is_stack)
    place = None if device is None else choose_device(str(device))
    if is_stack and options.is_blind and kind != "photograph" and mask is None:
        first = ArrayLayout(image, channel_axis, True).rasters(place)[0]
        is_volume = shows_points(InputImage(first, True))
    layout: ArrayLayout = ArrayLayout(image, channel_axis, is_volume, blur.is_by_channel)
    blur.require_channels(layout.channels)
    rasters = layout.rasters(place)
    channels = layout.channels if is_volume or blur.is_by_channel else 1
    inputs = [
        InputImage(raster, is_volume, channel=n % channels, voxel=voxel)
        for n, raster in enumerate(rasters)
    ]
    given = zip(layout.masks(mask), layout.backgrounds(options.background), strict=True)
    each_options = [replace(options, mask=valid, background=sky) for valid, sky in given]
    inputs = [
        replace(each, is_measurement=is_measurement(own, is_volume, None, [each]))
        for each, own in zip(inputs, each_options, strict=True)
    ]
    series = [
        Series.of(
            list(zip(inputs, each_options, strict=True))[n::channels].__getitem__,
            len(inputs) // channels,
        )
        for n in range(channels)
    ]
    restored, findings = zip(
        *(
            restore_image(each, series[each.channel].applied(own))
            for each, own in zip(inputs, each_options, strict=True)
        ),
        strict=True,
    )
    told = layout.warnings + [warning for each in findings for warning in each.warnings]
    for warning in dict.fromkeys(told):
        warnings.warn(warning, stacklevel=2)
    used = None if blur.is_by_channel else blur.for_image(inputs[0])[0]
    shared = central_kernel(used) if isinstance(used, Tensor | VaryingBlur) else None
    return _restoration(layout, list(restored), list(findings), shared)


def _inverted(
    image: Image, operator: LinearOperator, options: Options, channel_axis: ChannelAxis
) -> Restoration[Any]:
    """An operator acts on tensors, so an array's channels go first for it."""
    layout = ArrayLayout(image[None] if getattr(image, "ndim", 0) == 1 else image, channel_axis)
    data = layout.as_tensor().reshape(image.shape) if image.ndim == 1 else layout.as_tensor()
    home, place = data.device, choose_device(str(options.device)) if options.device else data.device
    placed = copy.deepcopy(operator).to(place) if options.device else operator
    scene, noise = invert(placed, data.to(place), options)
    kernel = (
        operator.kernel.detach().cpu()
        if isinstance(operator, Blur)
        else torch.ones(1, 1, device="cpu")
    )
    if is_prior_ignored(options):
        warnings.warn(Notice(Kind.PRIOR_IGNORED), stacklevel=3)
    return Restoration(
        layout.from_tensor(scene.to(home), options.result_type(False)), layout.like(kernel), noise
    )


def _restoration(
    layout: ArrayLayout, restored: list[Raster], findings: list[Findings], shared: Tensor | None
) -> Restoration[Any]:
    def listed(values: list[Any]) -> Any:
        return values if layout.shape else values[0]

    def numbers(values: list[float]) -> Any:
        each = torch.tensor(values, dtype=torch.float64, device="cpu")
        return layout.gather(list(each)) if layout.shape else values[0]

    def whole(sky: Background) -> Any:
        low, high = sky.extremes
        return None if low == high else layout.like(sky.over(restored[0].whole).squeeze(0))

    diagnoses = [each.diagnosis for each in findings]
    skies = [each.background for each in diagnoses if each.background is not None]
    fits = [each.fit for each in findings]
    photons = [each.photons for each in diagnoses if each.photons is not None]
    return Restoration(
        layout.join(restored),
        layout.gather([each.kernel for each in diagnoses])
        if shared is None
        else layout.like(shared),
        numbers([each.noise for each in diagnoses]),
        listed([each.verdict.value for each in diagnoses]),
        listed([list(map(layout.like, each.runners_up)) for each in diagnoses]),
        listed([each.field for each in diagnoses]),
        numbers([each.mean for each in skies]) if skies else None,
        numbers([each.gain for each in photons]) if photons else None,
        numbers([float(each.kernel_scale) for each in diagnoses]),
        listed(list(map(whole, skies))) if skies else None,
        listed([each.iterations for each in findings]),
        numbers([fit.chi_squared if fit else math.nan for fit in fits]) if any(fits) else None,
        numbers([fit.flux_kept if fit else math.nan for fit in fits]) if any(fits) else None,
        listed(["; ".join(map(str, each.remarks)) for each in findings]),
    )


def merge(
    frames: Sequence[Image] | Image,
    reference: int = 0,
    *,
    prior: Prior | None = None,
    strength: float = Options.strength,
    effort: str = Options.effort,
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
    prior, strength, dtype, tile, device
        As for `restore`.

    Warns
    -----
    UserWarning
        Of each frame that is left out, as being of another size or scene.
    """
    options = Options.from_arguments(locals())
    if not hasattr(frames, "__len__") or isinstance(frames, str) or getattr(frames, "ndim", 3) < 3:
        raise InputError("frames must be a list of images, or a stack with the frames first")
    require_count(len(frames))
    if reference not in range(-len(frames), len(frames)):
        raise InputError(f"reference must be the index of a frame, not {reference!r}")
    reference = int(reference) % len(frames)
    layouts = [ArrayLayout(frame) for frame in frames]
    if any(layout.shape for layout in layouts):
        raise InputError("each frame must be one image, and not a batch")
    place = (
        layouts[reference].rasters(None)[0].device if device is None else choose_device(str(device))
    )
    images = [InputImage(layout.rasters(place)[0]) for layout in layouts]
    found = merge_images(images, [f"frame {n}" for n in range(len(images))], reference, options)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    layout: ArrayLayout = layouts[reference]
    result: Restoration[Any] = Restoration(
        cast(Any, layout.join([found.raster])),
        layout.like(found.kernel),
        found.noise,
        "found",
        remarks="; ".join(map(str, found.remarks)),
        frame_kernels=[each if each is None else layout.like(each) for each in found.kernels],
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
    layout = ArrayLayout(image)
    options = Options(kernel_size=size, region=region, force=force)
    found = [estimate_blur(InputImage(raster), options).kernel for raster in layout.rasters(None)]
    return cast(Image, layout.gather(found))
