"""An image as evidence: at unit range, and with the pixels that say nothing set aside."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.counts.background import Background, DiffuseLight
from deblur.diagnosis.tone.clipping import Clipping
from deblur.diagnosis.tone.levels import Levels
from deblur.feasibility.kernels import core_sides
from deblur.feasibility.operators.fourier import apply_filter, fast_length, transfer_function
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.evidence import Evidence
from deblur.formation.raster import Raster, Window, as_slices

_BAND_PIXELS = 1_500_000
_LEAST_BAND, _FILTER_REACH = 16, 2  # In reduced pixels.


@dataclass(frozen=True, eq=False)
class Sample:
    """A ``(C, H, W)`` window, and masks of its doubtful pixels; None stands for an empty mask.

    A measurement's is in photons, and has its background as a `sky` that broadcasts against it.
    The scene is known to hold its `diffuse` light, which Richardson–Lucy takes as given.
    """

    image: Tensor
    unknown: Tensor | None
    brighter: Tensor | None
    darker: Tensor | None
    sky: Tensor | None = None
    diffuse: Tensor | None = None

    @property
    def unreliable(self) -> Tensor:
        """The pixels of any of the masks."""
        union = torch.zeros_like(self.image, dtype=torch.bool)
        for mask in self._masks:
            union = union if mask is None else union | mask
        return union

    @classmethod
    def joined(cls, samples: list["Sample"], dim: int) -> "Sample":
        """Along the channels or the rows."""
        images = [sample.image for sample in samples]

        def join(masks: tuple[Tensor | None, ...]) -> Tensor | None:
            if all(mask is None for mask in masks):
                return None
            empty = images[0].new_zeros((), dtype=torch.bool)
            pairs = zip(masks, images, strict=True)
            return torch.cat([(empty if m is None else m).expand_as(x) for m, x in pairs], dim)

        kinds = zip(*(sample._masks for sample in samples), strict=True)
        return cls(torch.cat(images, dim), *map(join, kinds))

    def of_rows(self, rows: slice) -> "Sample":
        """Only these."""
        return self._mapped(lambda part: part[:, rows])

    def of_channels(self, channels: slice) -> "Sample":
        """Only these."""
        sample = self._mapped(lambda part: part.expand_as(self.image)[channels])
        return replace(sample, sky=self.sky) if channels == slice(None) else sample

    def for_kernel(self, kernel: Tensor) -> "Sample":
        """Under a 3-D kernel the channels are planes, and there is one channel of them."""
        return self if kernel.ndim == 2 else self._mapped(lambda part: part[None])

    def to(self, device: torch.device) -> "Sample":
        """On another device."""
        return self._mapped(lambda part: part.to(device))

    def in_photons(self, kernel: Tensor, circular: bool) -> Deconvolution:
        """Richardson–Lucy's problem."""
        assert self.sky is not None
        counts, light = self.image[None].clamp_min(0), kernel.clamp_min(0)
        light = (light * (kernel.sum() / light.sum())).to(counts.dtype).to(counts.device)
        problem = Deconvolution.of(
            counts, light, 1.0, circular=circular, evidence=self.evidence(), core=core_sides(light)
        )
        background = problem.extended(self.sky[None])
        if self.diffuse is not None:
            background = background + problem.blur(problem.extended(self.diffuse[None]))
        return replace(problem, background=background)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Sample":
        others = (x if x is None else change(x) for x in (*self._masks, self.sky, self.diffuse))
        return Sample(change(self.image), *others)

    def scaled(self, factor: float) -> "Sample":
        """At another contrast."""
        return self if factor == 1 else Sample(self.image * factor, *self._masks)

    def hiding(self, pixels: Tensor) -> "Sample":
        """With these ``(1 or C, H, W)`` pixels unknown too, and filled smoothly."""
        if not pixels.any():
            return self
        unknown = pixels.to(self.image.device)
        unknown = unknown if self.unknown is None else unknown | self.unknown
        return replace(self, image=filled(self.image, ~unknown), unknown=unknown)

    def evidence(self) -> Evidence | None:
        """For a batch of this one image."""
        unknown, brighter, darker = self._masks
        return Evidence.of(self.image[None], unknown=unknown, brighter=brighter, darker=darker)

    @property
    def _masks(self) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        return self.unknown, self.brighter, self.darker

    def reduced(self, factor: int) -> "Sample":
        """`factor` times smaller each way; a last, partial pixel is rounded up."""
        if factor == 1:
            return self
        height, width = self.image.shape[1:]
        margins = 0, -width % factor, 0, -height % factor
        image = torch.nn.functional.pad(self.image, margins, mode="replicate")[None]
        size = image.shape[2] // factor, image.shape[3] // factor

        def marked(mask: Tensor | None, share: float) -> Tensor | None:
            return (
                None if mask is None else avg_pool2d(mask.float(), factor, ceil_mode=True) > share
            )

        return Sample(
            interpolate(image, size, mode="bicubic", antialias=True)[0],
            marked(self.unknown, 0.2),
            marked(self.brighter, 0.2),
            marked(self.darker, 0.5),
        )


@dataclass(frozen=True, eq=False)
class Observation:
    """A raster, with what is known of its pixels; it is read without its colour `fringes`."""

    raster: Raster
    levels: Levels
    clipping: Clipping
    ignored: Bitmap
    background: Background | None = None
    fringes: Tensor | None = None
    diffuse: DiffuseLight | None = None

    @classmethod
    def of(cls, raster: Raster) -> "Observation":
        """With every pixel believed."""
        none = Bitmap(raster.shape)
        return cls(raster, Levels.of(raster, none), Clipping.none(), none)

    def read(self, window: Window) -> Sample:
        """The window, its ignored pixels filled smoothly from those around them."""
        sample = Sample(self.levels.normalised(self.raster.read(window)), None, None, None)
        hidden = torch.from_numpy(self.ignored.read(window))[None] if self.ignored else None
        if (gaps := self.raster.gaps(window)) is not None:
            hidden = gaps if hidden is None else hidden | gaps
        sample = sample if hidden is None else sample.hiding(hidden)
        brighter, darker = self.clipping.brighter(sample.image), self.clipping.darker(sample.image)
        image = sample.image if self.fringes is None else _defringed(sample.image, self.fringes)
        diffuse = None if self.diffuse is None else self.diffuse.over(window).float().to(image)
        return Sample(image, sample.unknown, brighter, darker, self._sky(window, image), diffuse)

    def _sky(self, window: Window, like: Tensor) -> Tensor | None:
        if self.background is None:
            return None
        black, span = (float(each[0]) for each in (self.levels.black, self.levels.span))
        sky = (self.background.over(window) / self.raster.full_scale - black) / span
        return sky.clamp_min(0).to(like.dtype).to(like.device)

    def read_reduced(self, window: Window, factor: int) -> Sample:
        """The window, `factor` times smaller. It is never held at full size."""
        if factor == 1:
            return self.read(window)
        (rows, columns), bands = window, []
        height = factor * max(_LEAST_BAND, _BAND_PIXELS // (factor * len(columns)))
        for top in range(0, len(rows), height):
            start = max(0, top - _FILTER_REACH * factor)
            band = self.read((rows[start : top + height + _FILTER_REACH * factor], columns))
            kept = slice((top - start) // factor, (top - start + height) // factor)
            bands.append(band.reduced(factor).of_rows(kept))
        return Sample.joined(bands, 1)

    def cropped(self, window: Window) -> "Observation":
        """A window as an image of its own."""
        raster = replace(self.raster, samples=self.raster.samples[:, *as_slices(window)])
        (ignored := Bitmap(raster.shape)).add(raster.whole, self.ignored.read(window))
        return replace(self, raster=raster, ignored=ignored)


def _defringed(image: Tensor, filters: Tensor) -> Tensor:
    (height, width), reach = image.shape[1:], filters.shape[-1] // 2
    shape = [fast_length(length + 2 * reach) for length in (height, width)]
    room = reach, shape[1] - width - reach, reach, shape[0] - height - reach
    grey = torch.nn.functional.pad(image.mean(0, keepdim=True), room, mode="replicate")
    fringes = apply_filter(grey, transfer_function(filters.to(image), shape))
    return image - fringes[:, reach : reach + height, reach : reach + width]


def filled(image: Tensor, known: Tensor) -> Tensor:
    """Unknown pixels take the mean of the nearest known ones, from ever coarser copies."""
    if known.all() or not known.any() or max(image.shape[1:]) == 1:
        return image * known
    share = avg_pool2d(known.to(image.dtype), 2, ceil_mode=True)
    coarse = avg_pool2d(image * known, 2, ceil_mode=True) / share.clamp_min(0.25)
    smooth = interpolate(filled(coarse, share > 0)[None], scale_factor=2, mode="bilinear")
    return image.where(known, smooth[0, :, : image.shape[1], : image.shape[2]])
