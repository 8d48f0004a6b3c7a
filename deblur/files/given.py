"""Read the kernels, the mask, the background and the weights that options name."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from torch import Tensor

from deblur.diagnosis.given import Given
from deblur.diagnosis.psf import bead
from deblur.diagnosis.psf.centring import recentred
from deblur.diagnosis.psf.given import BlurSource, GivenBlur, Light, Stars
from deblur.feasibility import kernels
from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.motion import MotionBlur
from deblur.feasibility.operators.varying import VaryingBlur
from deblur.files.blurs import holds_estimate, is_blur_file, load_blur
from deblur.files.kernels import load_channels, locate, stated_voxel
from deblur.files.masks import load_map, load_mask
from deblur.files.weights import load_prior
from deblur.formation.optics import Optics
from deblur.formation.regional_blur import RegionalBlur
from deblur.ground.errors import InputError, require_between
from deblur.ground.limits import MAX_KERNEL_SIDE, MAX_MEGAPIXELS
from deblur.ground.notices import Notice
from deblur.ground.options import STARS, Options, Voxel
from deblur.priors.registry import method_for

VARYING = VaryingBlur | RegionalBlur | MotionBlur
"""The operators that are cut into tiles, as a kernel is."""


def loaded(
    options: Options, max_side: int = MAX_KERNEL_SIDE, max_megapixels: float = MAX_MEGAPIXELS
) -> Given:
    """Read all that they name, and refuse their mistakes as far as that needs no image."""
    read: dict[str, Any] = {}
    if not is_operator(options.kernel):
        read["blur"] = _given_blur(options.kernel, options.oversampling, max_side)
    if isinstance(options.mask, Path):
        read["mask"] = load_mask(options.mask, max_megapixels)
    if isinstance(options.background, Path):
        read["background"] = load_map(options.background, max_megapixels)
    if options.weights is not None:
        if options.prior not in (None, "learned"):
            raise InputError("weights are for the learned prior; drop them, or the other prior")
        read["prior"] = load_prior(options.weights)
    given = Given.of(options, **read)
    method_for(given.prior, options.solver, False)
    if given.blur.is_for_volumes(False):
        given.require_volumes()
    return given


def is_operator(kernel: object) -> TypeGuard[LinearOperator]:
    """Whether it is to be taken as it is, and not as the image of a point."""
    return isinstance(kernel, LinearOperator) and not isinstance(kernel, VARYING)


def _given_blur(given: Any, oversampling: float, max_side: int) -> GivenBlur:
    require_between("oversampling", oversampling, 1, 100, allow_low=True)
    sources, warnings, voxels = list[BlurSource](), list[Notice](), dict[int, Voxel]()
    recorded, uncentred = set[int](), dict[int, Tensor]()
    for each in (named := given if _is_by_channel(given) else [given]):
        for source in _read(each, max_side):
            if isinstance(source, Tensor):
                source, told = bead.cleaned(source)
                if not told and (moved := recentred(source)) is not source:
                    uncentred[len(sources)], source = bead.binned(source, oversampling), moved
                source, warnings = bead.binned(source, oversampling), warnings + told
                recorded |= {len(sources)} if told else set()
                if source.ndim == 3 and _is_file(each):
                    step, pixel = stated_voxel(locate(os.fspath(each))[0])
                    voxels[len(sources)] = step, pixel and pixel * oversampling
            sources.append(source)
    if oversampling != 1 and not any(isinstance(source, Tensor) for source in sources):
        raise InputError("oversampling is for a kernel that is given as an array or a file")
    distinct = tuple(dict.fromkeys(warnings))
    are_found = all(_is_file(each) and holds_estimate(Path(each)) for each in named)
    return GivenBlur(tuple(sources), distinct, voxels, frozenset(recorded), uncentred, are_found)


def _is_file(given: Any) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and not kernels.is_spec(given))


def _is_by_channel(given: Any) -> bool:
    """A list of numbers, or of rows, is one kernel."""

    def is_whole(each: Any) -> bool:
        is_array = isinstance(each, Tensor | np.ndarray) and each.ndim > 1
        return is_array or isinstance(each, str | os.PathLike | VARYING)

    return isinstance(given, list | tuple) and bool(given) and all(map(is_whole, given))


def _read(given: Any, max_side: int) -> Sequence[BlurSource]:
    if isinstance(given, VaryingBlur):
        parts = [kernels.normalised(each) for each in given.kernels]
        return [VaryingBlur(parts, given.weights.detach().cpu(), given.shape)]
    if isinstance(given, MotionBlur):
        return [MotionBlur(given.field.detach().cpu())]
    if isinstance(given, RegionalBlur):
        return [copy.deepcopy(given).cpu()]
    if not isinstance(given, str | os.PathLike):
        return [kernels.normalised(given, (2, 3))]
    if isinstance(given, str) and (found := Light.parse(given) or Optics.parse(given)):
        return [found]
    if given == STARS:
        return [Stars()]
    if is_blur_file(Path(given)):
        return [load_blur(given, max_side)]
    return [] if given == "auto" else load_channels(given, max_side)
