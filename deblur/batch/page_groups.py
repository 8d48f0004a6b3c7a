"""Between a file's pages and the images that are restored alone."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from deblur import kernels
from deblur.devices import choose_device
from deblur.diagnosis.psf.given import GivenBlur
from deblur.diagnosis.recognition import is_measurement, shows_points
from deblur.errors import InputError
from deblur.files import sensor
from deblur.files.page import Page, Samples
from deblur.files.stack import Stack
from deblur.files.tone_curves import tone_table
from deblur.image import InputImage
from deblur.notices import Kind, Notice
from deblur.options import Options, Rectangle
from deblur.raster import Raster
from deblur.restoration.pipeline import Diagnoser
from deblur.restoration.series import Series

_MOST_SEARCHED = 300_000_000  # Samples of a stack that is read whole, unasked, to look for beads.


@dataclass(frozen=True, eq=False)
class PageGroup:
    """A page, or the planes of a volume; as one image, or as one for each of their channels."""

    pages: list[Page]
    images: list[InputImage]
    labels: list[str]

    def cropped(self, crop: Rectangle | None) -> list[Page]:
        """As much of the pages as is to be restored."""
        return [page if crop is None else page.cropped(*crop) for page in self.pages]

    def joined(self, results: list[Raster], crop: Rectangle | None) -> list[Page]:
        """The pages, with the images' results as their pixels."""
        samples = [np.asarray(result.samples) for result in results]
        is_volume = self.images[0].is_volume
        parts = [
            each[..., None] if is_volume else each.transpose(1, 2, 0)[None] for each in samples
        ]
        planes = parts[0] if len(parts) == 1 else np.concatenate(parts, 3)
        return [_with(page, plane) for page, plane in zip(self.cropped(crop), planes, strict=True)]


class PageGroups:
    """A stack's pages in the groups that `options` make of them."""

    def __init__(self, stack: Stack, options: Options) -> None:
        self._stack, self._options, self._blur = stack, options, GivenBlur.of(options)
        self._voxel, volumes = options.voxel_or(stack.voxel), list(stack.volumes().values())
        is_deep = len(volumes[0]) > 1
        is_stack = is_deep and len(options.voxel_size or "ZYX") == 3
        self.are_volumes = self._blur.is_for_volumes(
            is_deep and self._voxel[0] is not None, is_stack
        )
        is_flattened = is_stack and not self.are_volumes and self._blur.is_for_volumes(True)
        self.warnings = [Notice(Kind.PLANE_BY_PLANE)] * is_flattened
        if self.are_volumes and not is_deep:
            raise InputError(
                "the kernel is 3-D, but the image is no z-stack; choose its plane of focus, as in "
                "psf.tif:N"
            )
        self._series = dict[int, Series]()
        self._channels = 1 + max(place.channel for place in stack.places)
        self._volumes = {page: group for group in volumes for page in group}
        self.is_measurement = False
        # One file is of one kind, since all of its pages are written in one type.
        pages = sorted({0, len(stack) // 2, len(stack) - 1})
        surveyed = (image for page in pages for image in self.load(page).images)
        self.is_measurement = is_measurement(options, self.are_volumes, stack.kind, surveyed)
        if self.is_measurement and is_stack and options.is_blind:
            self.are_volumes = self._shows_beads()

    def _shows_beads(self) -> bool:
        """Whether its first volume is of points in three dimensions, which then give its PSF."""
        if self._stack.samples * len(self._volumes[0]) > _MOST_SEARCHED * len(self._stack):
            return False
        self.are_volumes = True
        with suppress(InputError):  # Its planes may differ in size.
            return shows_points(self.load(0).images[0])
        return False

    def pages_with(self, page: int) -> list[int]:
        """Those that are restored together with this one."""
        return self._volumes[page] if self.are_volumes else [page]

    def options_for(self, image: InputImage, diagnoser: Diagnoser) -> Options:
        """With what it shares with the other frames of its channel, and its own background."""
        if image.channel not in self._series:
            places, channel = self._stack.places, self._stack.places[image.page].channel
            firsts = sorted(
                {
                    self.pages_with(n)[0]
                    for n, place in enumerate(places)
                    if place.channel == channel
                }
            )

            def frame(n: int) -> tuple[InputImage, Options]:
                (found,) = (x for x in self.load(firsts[n]).images if x.channel == image.channel)
                return found, self._with_background(found)

            count = len(firsts) if self._options.is_counted(self.is_measurement) else 1
            is_stated = len({places[page].moment[1:] for page in firsts}) > 1
            self._series[image.channel] = Series.of(frame, count, diagnoser, is_stated)
        return self._series[image.channel].applied(self._with_background(image))

    def _with_background(self, image: InputImage) -> Options:
        """A map with a plane for each page is shared out as the pages are."""
        maps = self._options.background
        if np.ndim(maps) < 3 or len(maps) != len(self._stack) or len(maps) == 1:
            return self._options
        return replace(self._options, background=maps[self.pages_with(image.page)])

    def load(self, page: int) -> PageGroup:
        """The group that holds this page."""
        indices = self.pages_with(page)
        pages = list(map(self._stack.load, indices))
        if self._options.is_counted(self.is_measurement):
            pages = [sensor.without_curve(page) if page.is_raw else page for page in pages]
        if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
            raise InputError("its planes differ in size or type, so they make no volume")
        samples = pages[0].pixels[None] if len(pages) == 1 else np.stack([p.pixels for p in pages])
        pages = [replace(page, pixels=plane) for page, plane in zip(pages, samples, strict=True)]
        bands, parts = samples.shape[3], [samples[0].transpose(2, 0, 1)]
        self._blur.require_channels(self._channels * bands)
        if self.are_volumes or self._blur.is_by_channel:
            parts = [samples[..., band] for band in range(bands)]
        channel = self._stack.places[indices[0]].channel * bands
        images = [self._image(x, pages[0], indices[0], channel + n) for n, x in enumerate(parts)]
        return PageGroup(
            pages, images, [self._label(indices, n, len(parts)) for n in range(len(parts))]
        )

    def _image(self, samples: Samples, page: Page, index: int, channel: int) -> InputImage:
        white = float(np.iinfo(samples.dtype).max) if page.holds_counts else page.full_scale
        device = choose_device(self._options.device or "auto")
        gaps = () if page.no_data is None else (page.no_data,)
        image = InputImage(
            Raster(samples, white, device, gaps, tone_table=tone_table(page)),
            is_volume=self.are_volumes,
            page=index,
            channel=channel,
            voxel=self._voxel,
            aspect=1.0 if self._options.voxel_size else self._stack.aspect,
            alpha=None if self.are_volumes else _alpha_of(page),
            has_tone_curve=page.colour in ("grey", "rgb"),
            is_raw=page.is_raw,
            is_rendered=_is_rendered(page),
            is_measurement=self.is_measurement,
        )
        if not self.are_volumes:
            _require_larger(image, self._blur.for_image(image)[0])
        return image

    def _label(self, indices: list[int], band: int, bands: int) -> str:
        kind = "volume from page" if self.are_volumes else "page"
        names = [f"{kind} {indices[0] + 1}"] * (len(indices) < len(self._stack))
        names += [f"channel {band + 1}"] * (bands > 1)
        return ", ".join(names) + ": " * bool(names)


def _is_rendered(page: Page) -> bool:
    """Whether a camera or an editor has made it for the eye."""
    return bool(page.icc_profile or page.cicp or page.hints.get("lossy"))


def _alpha_of(page: Page) -> Samples | None:
    """A fourth ink must not be taken for one; an alpha of all zeros counts as unused."""
    return np.zeros(()) if page.alpha is None and page.colour == "cmyk" else page.alpha


def _require_larger(image: InputImage, kernel: object) -> None:
    """A strip of one row is fine, but smaller both ways suggests that two files were swapped."""
    if isinstance(kernel, Tensor) and all(np.greater(kernel.shape, image.raster.shape)):
        kernels.require_fit(kernel, image.raster.shape)


def _with(page: Page, pixels: Samples) -> Page:
    """Floats that were integers keep their values, and remember what was white."""
    if pixels.dtype == page.pixels.dtype:
        return replace(page, pixels=pixels)
    alpha = None if page.alpha is None else page.alpha.astype(pixels.dtype)
    hints = page.hints | {"white": page.full_scale}
    return replace(page, pixels=pixels, alpha=alpha, bits=None, hints=hints)
