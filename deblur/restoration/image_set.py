"""From the pages of a file or an array to the images that are restored alone, and back."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from deblur.diagnosis.diagnose import Diagnoser, diagnose
from deblur.diagnosis.findings import Measurement
from deblur.diagnosis.given import Given
from deblur.diagnosis.recognition import kind_of, kind_stated, shows_points
from deblur.formation.raster import Place, Raster, Samples, Window
from deblur.ground.errors import InputError
from deblur.ground.notices import Kind, Notice
from deblur.ground.options import Voxel
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.restoration.measurements import iterations_of
from deblur.restoration.pipeline import restore_image
from deblur.restoration.result import Result
from deblur.restoration.subproblem import Workers, in_turn

_MOST_SEARCHED = 300_000_000  # Samples of a volume that is read whole, unasked, to look for beads.
_SURVEYED_FRAMES, _SURVEYED_PIXELS, _THUMBNAIL = 5, 250_000, 24
_ALIKE = 0.5  # The correlation between frames that show one scene.

PageGroup = list[int]
"""The pages that are restored together: one, or the planes of a volume."""


class Source(Protocol):
    """Samples with named axes: pages, each with a place, of bands, rows and columns."""

    @property
    def places(self) -> Sequence[Place]:
        """Each page's."""

    @property
    def kind(self) -> str | None:
        """Photograph or measurement, if its format is made for one of those."""

    @property
    def voxel(self) -> Voxel:
        """As far as it is stated."""

    @property
    def has_depth(self) -> bool:
        """Whether any axis could be that of planes."""

    @property
    def is_stack(self) -> bool:
        """Whether that is the likeliest meaning of one."""

    def as_volumes(self) -> Self:
        """Read with such an axis."""

    def read(self, group: PageGroup) -> tuple[Samples, Raster]:
        """The ``(pages, bands, H, W)`` samples, and the first page with all that is known of it."""

    def by_page(self, given: Given) -> Given:
        """With a mask or background that differs by page as ``(pages, bands or 1, H, W)``."""


class ImageSet:
    """The `groups` that a source's pages make, and the images of each: one, or one for each band.

    All are of one kind, since all are written in one type.
    """

    def __init__(self, source: Source, given: Given, diagnoser: Diagnoser = diagnose) -> None:
        self._diagnoser, self._shared = diagnoser, dict[int, dict[str, Any]]()
        options, blur = given.options, given.blur
        self._voxel = options.voxel_or(source.voxel)
        is_stack = source.is_stack and len(options.voxel_size or "ZYX") == 3
        has_step = source.has_depth and self._voxel[0] is not None
        are_volumes = blur.is_for_volumes(has_step, is_stack)
        is_flattened = is_stack and not are_volumes and blur.is_for_volumes(True)
        self.warnings = [Notice(Kind.PLANE_BY_PLANE)] * is_flattened
        stated = kind_stated(given, source.kind)
        if is_stack and options.is_blind and stated != "photograph":
            are_volumes = self._shows_beads(source, given)
        if are_volumes:
            given.require_volumes()
        self._arrange(source, given, are_volumes)
        kind = "measurement" if are_volumes else stated or self._commonest_kind()
        self.given = replace(self.source.by_page(given), is_measurement=kind == "measurement")

    def images(self, group: PageGroup) -> list[Raster]:
        """Each knows its first page and its channel."""
        samples, page = self.source.read(group)
        bands, blur = samples.shape[1], self.given.blur
        blur.require_channels(self._channels * bands)
        is_by_band = self.are_volumes or blur.is_by_channel
        parts = [samples[:, band] for band in range(bands)] if is_by_band else [samples[0]]
        page = replace(page, page=group[0], voxel=self._voxel, is_volume=self.are_volumes)
        page = replace(page, alpha=None) if self.are_volumes else page
        page = replace(page, aspect=1.0) if self.given.options.voxel_size else page
        first = self.source.places[group[0]].channel * bands
        return [replace(page, samples=x, channel=first + n) for n, x in enumerate(parts)]

    def given_for(self, group: PageGroup) -> Iterator[tuple[Raster, Given]]:
        """Each image, with its own mask and background, and what its series shares."""
        for band, image in enumerate(self.images(group)):
            if image.channel not in self._shared:
                self._shared[image.channel] = self._shared_by_series(group, band)
            yield image, replace(self._own(group, band), **self._shared[image.channel])

    def restored(
        self,
        group: PageGroup,
        window: Window | None = None,
        progress: Progress = unwatched,
        workers: Workers = in_turn,
    ) -> list[Result]:
        """A window of each of the group's images, by default all of it."""
        pairs = list(self.given_for(group))
        shares = (part_of(progress, n / len(pairs), 1 / len(pairs)) for n in range(len(pairs)))
        return [
            restore_image(image, given, window, share, workers, self._diagnoser)
            for (image, given), share in zip(pairs, shares, strict=True)
        ]

    def _arrange(self, source: Source, given: Given, are_volumes: bool) -> None:
        self.source = source.as_volumes() if are_volumes else source
        self.given, self.are_volumes, places = given, are_volumes, self.source.places
        groups = defaultdict[object, PageGroup](list)
        for page, place in enumerate(places):
            groups[place if are_volumes else page].append(page)
        self.groups = list(groups.values())
        self._channels = 1 + max(place.channel for place in places)

    def _shows_beads(self, source: Source, given: Given) -> bool:
        """Whether its first volume is of points in three dimensions, which then give its PSF."""
        with suppress(InputError):  # Its planes may differ in size.
            self._arrange(source, given, True)
            group = self.groups[0]
            planes = [self.source.read([group[n * len(group) // 4]])[1] for n in (1, 2, 3)]
            is_small = len(group) * math.prod(planes[0].samples.shape) <= _MOST_SEARCHED
            is_likely = any(kind_of(x, given, source.kind) == "measurement" for x in planes)
            return is_small and is_likely and shows_points(self.images(group)[0])
        return False

    def _commonest_kind(self) -> str:
        """Of the first, middle and last page; a tie goes to the photograph."""
        groups = [self.groups[n] for n in sorted({0, len(self.groups) // 2, len(self.groups) - 1})]
        images = (self.images(group)[0] for group in groups)
        kinds = Counter(kind_of(image, self.given, self.source.kind) for image in images)
        return max(("photograph", "measurement"), key=kinds.__getitem__)

    def _own(self, group: PageGroup, band: int) -> Given:
        def share(values: Any) -> Any:
            if np.ndim(values) < 4:
                return values
            if self.are_volumes or self.given.blur.is_by_channel:
                return values[group, band % values.shape[1]]
            return values[group[0]]

        mask = share(self.given.mask)
        mask = mask[0] if np.ndim(mask) == 3 else mask
        return replace(self.given, mask=mask, background=share(self.given.background))

    def _shared_by_series(self, group: PageGroup, band: int) -> dict[str, Any]:
        """The frames of a time series compare only with one gain and count: their richest's.

        Unless their axes say that they are a series, they are one only if they show one scene.
        The planes of a stack share their camera's gain, but not the count.
        """
        given, places = self.given, self.source.places
        frames = [x for x in self.groups if places[x[0]].channel == places[group[0]].channel]
        wants_gain = given.is_counted and (given.gain, given.options.noise_deviation) == (None,) * 2
        wants_count = given.method.stops_early and given.iterations is None
        if len(frames) < 2 or not (wants_gain or wants_count):
            return {}
        surveyed = np.unique(np.linspace(0, len(frames) - 1, _SURVEYED_FRAMES).round().astype(int))
        thumbnails = torch.stack([_thumbnail(self.images(frames[n])[band]) for n in surveyed])
        richest = int(thumbnails.std(1).argmax())
        is_stated = len({places[frame[0]].moment[1:] for frame in frames}) > 1
        is_series = is_stated or (thumbnails.corrcoef()[richest] > _ALIKE).double().mean() > 0.5
        if not (is_series or (wants_gain and self._voxel[0] is not None)):
            return {}
        frame = frames[surveyed[richest]]
        found = self._diagnoser(self.images(frame)[band], self._own(frame, band), unwatched)
        if not (isinstance(found, Measurement) and found.is_blurred):
            return {}
        gain = found.photons.gain if wants_gain else given.gain
        return {
            "gain": gain,
            "iterations": iterations_of(found, given) if is_series else given.iterations,
        }


def joined(images: Sequence[Raster]) -> Samples:
    """The ``(pages, bands, H, W)`` samples of one group's images."""
    parts: list[Any] = [x.samples[:, None] if x.is_volume else x.samples[None] for x in images]
    library: Any = torch if isinstance(parts[0], Tensor) else np
    whole: Samples = parts[0] if len(parts) == 1 else library.concatenate(parts, 1)
    return whole


def _thumbnail(image: Raster) -> Tensor:
    plan = image.read(image.survey(_SURVEYED_PIXELS)).mean(0, keepdim=True).cpu()
    return adaptive_avg_pool2d(plan.double(), _THUMBNAIL).flatten()
