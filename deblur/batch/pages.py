"""A file's pages as a source of images, and the pages that their results make."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from deblur.diagnosis.given import Given
from deblur.diagnosis.recognition import kind_stated
from deblur.feasibility import kernels
from deblur.files import sensor
from deblur.files.page import Page
from deblur.files.stack import Stack
from deblur.files.tone_curves import tone_table
from deblur.formation.raster import Place, Raster, Samples
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError
from deblur.ground.notices import Message, Notice, as_flag, prefixed, worded
from deblur.ground.options import Rectangle, Voxel
from deblur.restoration.image_set import PageGroup, joined
from deblur.restoration.result import Result


@dataclass(frozen=True, eq=False)
class FileSource:
    """The `split.Source` of a stack."""

    stack: Stack
    device: torch.device

    @classmethod
    def of(cls, stack: Stack, given: Given) -> Self:
        """A raw file's counts are wanted without the curve that makes them a picture."""
        if given.options.is_poisson or kind_stated(given, None) == "measurement":
            stack = stack.mapped(lambda page: sensor.without_curve(page) if page.is_raw else page)
        stack = replace(stack, load=lru_cache(1)(stack.load))
        return cls(stack, choose_device(given.options.device or "auto"))

    @property
    def places(self) -> list[Place]:
        return list(self.stack.places)

    @property
    def kind(self) -> str | None:
        return self.stack.kind

    @property
    def voxel(self) -> Voxel:
        return self.stack.voxel

    @property
    def is_stack(self) -> bool:
        return self.stack.places.count(self.stack.places[0]) > 1

    @property
    def has_depth(self) -> bool:
        return self.is_stack

    def as_volumes(self) -> Self:
        if not self.is_stack:
            raise InputError(
                "the kernel is 3-D, but the image is no z-stack; choose its plane of focus, as in "
                "psf.tif:N"
            )
        return self

    def read(self, group: PageGroup) -> tuple[Samples, Raster]:
        first, *others = pages = list(map(self.stack.load, group))
        if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
            raise InputError("its planes differ in size or type, so they make no volume")
        stacked = np.stack([page.pixels for page in pages]) if others else first.pixels[None]
        samples = stacked.transpose(0, 3, 1, 2)
        white = float(np.iinfo(samples.dtype).max) if first.holds_counts else first.full_scale
        return samples, Raster(
            samples[0],
            white,
            self.device,
            no_data=() if first.no_data is None else (first.no_data,),
            tone_table=tone_table(first),
            aspect=self.stack.aspect,
            # A fourth ink must not be taken for an alpha, and one of all zeros counts as unused.
            alpha=np.zeros(()) if first.alpha is None and first.colour == "cmyk" else first.alpha,
            has_tone_curve=first.colour in ("grey", "rgb"),
            is_raw=first.is_raw,
            is_rendered=bool(first.icc_profile or first.cicp or first.hints.get("lossy")),
        )

    def by_page(self, given: Given) -> Given:
        """A background with a plane for each page is shared out as the pages are."""
        maps = given.background
        if isinstance(maps, np.ndarray) and maps.ndim == 3 and len(maps) == len(self.stack) > 1:
            return replace(given, background=maps[:, None])
        return given

    def require_larger(self, given: Given) -> None:
        """A strip of one row is fine, but smaller both ways suggests that files were swapped."""
        shape = self.stack.load(0).size[::-1]
        for kernel in given.blur.sources:
            if (
                isinstance(kernel, Tensor)
                and kernel.ndim == 2
                and all(np.greater(kernel.shape, shape))
            ):
                kernels.require_fit(kernel, shape)

    def cropped(self, group: PageGroup, crop: Rectangle | None) -> Iterator[Page]:
        """As much of the group's pages as is restored."""
        pages = map(self.stack.load, group)
        return (page if crop is None else page.cropped(*crop) for page in pages)

    def remarks(self, group: PageGroup, results: list[Result]) -> list[list[Message]]:
        """A line for each image, which says where in the file that lies."""
        kind = "volume from page" if results[0].image.is_volume else "page"
        lines = []
        for band, (first, *rest) in enumerate((each.remarks for each in results), 1):
            names = [f"{kind} {group[0] + 1}"] * (len(group) < len(self.stack))
            names += [f"channel {band}"] * (len(results) > 1)
            lines.append([prefixed(", ".join(names) + ": " * bool(names), first), *rest])
        return lines

    def warnings(self, group: PageGroup, results: list[Result]) -> list[list[Notice]]:
        """Each image's. Those of a stack or of one of several channels say so."""
        channels = {place.channel for place in self.stack.places}
        found = []
        for result in results:
            names = [f"channel {result.image.channel + 1}"] * (
                len(results) > 1 or len(channels) > 1
            )
            names = names or ["the stack"] * (len(group) < len(self.stack))
            prefix = "".join(f"{name}: " for name in names)
            found.append([Notice(x.kind, prefix + x.prefix, **x.facts) for x in result.warnings])
        return found


def with_images(pages: Iterable[Page], images: list[Raster]) -> list[Page]:
    """With these as their pixels. Floats that were integers remember what was white."""
    changed = []
    for page, planes in zip(pages, np.asarray(joined(images)), strict=True):
        if planes.dtype != page.pixels.dtype:
            alpha = None if page.alpha is None else page.alpha.astype(planes.dtype)
            hints = page.hints | {"white": page.full_scale}
            page = replace(page, alpha=alpha, bits=None, hints=hints)
        changed.append(replace(page, pixels=planes.transpose(1, 2, 0)))
    return changed


def with_results(pages: Iterable[Page], results: list[Result]) -> list[Page]:
    """Likewise, and with what was found as their history."""
    history = ["; ".join(worded(remark, as_flag) for remark in each.remarks) for each in results]
    changed = with_images(pages, [each.image for each in results])
    return [replace(page, hints=page.hints | {"history": history}) for page in changed]
