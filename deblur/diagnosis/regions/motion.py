"""What moved in a picture, at the scale that shows it best; and that in words."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from deblur.diagnosis.blind.scoring.blur_map import IN_FOCUS, SHOWS, BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.regions.choice import LABEL_CELL, LEAST_CORE, PLAIN_MOTION, Labelling
from deblur.formation.raster import Window
from deblur.formation.regional_blur import RegionalBlur
from deblur.priors.repair import MOST_RESTORED

RIGHT_MOTION_GAIN = 4.0
"""In decibels: about what the repair network gains where a motion was read rightly."""

_MOST_READ = 1_000_000  # Pixels. More shows smaller subjects, and takes longer.
_SMALLEST_SIDE = 96  # Of a picture that is read; it is one window of the cepstrum.
_SURROUNDINGS = 48  # Pixels that are read round a part that may have moved.
_MOST_READ_CLOSELY = 400_000  # Pixels of such parts, at the closer scale.
_LONG = 34  # Pixels, at the scale of the work. The networks know motions of up to about 40.
_SHORT = 6  # Pixels. In part of a picture, a shorter smear may be a lens's astigmatism.
_COARSER_LEAD = 1.25  # A coarser reading must explain so many times as much.
_WITHIN_REACH = 0.6  # A coarser reading's gain is seldom under this share of a finer one's.
_WIDE = 8.0  # A radius in pixels, from which a blur is read as well at half the size.
_MOST_OF_FRAME = 0.7  # Of the detail.
_VARIED = 0.2  # A share of the length. One kernel that is so far out gains little.
_SUSPICIOUS = 0.05  # Of the detail.
_SURELY_MOVED = 0.1  # The reader's chance of no motion.
_NUMBERS = "a", "two", "three", "four", "five", "six"


def reading_scale(shape: tuple[int, int]) -> int:
    """How many times smaller a picture is searched for motion."""
    return math.ceil(math.sqrt(math.prod(shape) / _MOST_READ))


def closer_scale(scale: int) -> int:
    """That at which a subject is read that is too small for the usual one."""
    return math.ceil(scale / 2)


def affordable(parts: list[Window], enlargement: float = 1) -> list[Window]:
    """The first that can be read closely in fair time, once they are so many times as wide."""
    chosen, room = [], _MOST_READ_CLOSELY / enlargement**2
    for part in parts:
        if (area := math.prod(map(len, part))) < room:
            chosen.append(part)
            room -= area
    return chosen


def smeared_parts(blur_map: BlurMap, scale: float, reduction: float = 1) -> list[Window]:
    """Round each patch of shaken cells that could be most of a region's core at that `scale`.

    The plainest come first, each with its surroundings, in the pixels of a picture so reduced.
    """
    is_smeared = (blur_map.radii > scale * IN_FOCUS) & (blur_map.kinds[Kind.SHAKE] > 0.5)
    labels, count = ndimage.label(is_smeared.numpy())
    areas = ndimage.sum_labels(blur_map.evidence.numpy(), labels, range(1, count + 1))
    clarity = ndimage.mean(
        (blur_map.evidence * blur_map.kinds[Kind.SHAKE]).numpy(), labels, range(1, count + 1)
    )
    boxes, cell = ndimage.find_objects(labels), blur_map.cell / reduction

    def span(cells: slice, length: int) -> range:
        start, stop = cell * cells.start - _SURROUNDINGS, cell * cells.stop + _SURROUNDINGS
        return range(max(0, int(start)), int(min(stop, cell * length)))

    return [
        (span(boxes[n][0], len(labels)), span(boxes[n][1], labels.shape[1]))
        for n in (-clarity).argsort()
        if areas[n] * (blur_map.cell / scale) ** 2 > LEAST_CORE / 2
    ]


@dataclass(frozen=True, eq=False)
class Motion:
    """A labelling of the picture that `blur_map` is of."""

    labelling: Labelling
    shape: tuple[int, int]
    blur_map: BlurMap

    @classmethod
    def find(cls, survey: Survey, blur_map: BlurMap, rival: float) -> "Motion | None":
        """None if nothing is soft, or if it will plainly gain less than a `rival`'s decibels.

        If nothing is found in the picture as a whole, small parts of it are read closer.
        """
        scale = reading_scale(survey.shape)
        found = cls._all_over(survey, blur_map, scale, rival)
        if rival > 0 or (found is not None and (found.gain or scale == 1)):
            return found
        closer = cls._in_small_parts(survey, blur_map, closer_scale(scale))
        return closer if closer is not None and closer.gain else found

    @classmethod
    def _in_small_parts(cls, survey: Survey, blur_map: BlurMap, scale: int) -> "Motion | None":
        if min(survey.shape) < scale * _SMALLEST_SIDE:
            return None
        parts = affordable(smeared_parts(BlurMap.of_one_scale(survey, scale), scale, scale))
        if not parts:
            return None
        labelling = Labelling.of(survey.reduced(scale), scale, blur_map, parts)
        return cls(labelling, survey.shape, blur_map)

    @classmethod
    def _all_over(
        cls, survey: Survey, blur_map: BlurMap, scale: int, rival: float
    ) -> "Motion | None":
        """A long motion is read at half the size, which also takes a quarter of the time."""
        if min(survey.shape) < scale * _SMALLEST_SIDE or not smeared_parts(blur_map, scale):
            return None

        @cache
        def read(factor: int) -> Motion:
            labelling = Labelling.of(survey.reduced(factor * scale), factor * scale, blur_map)
            return cls(labelling, survey.shape, blur_map)

        if min(survey.shape) < 2 * scale * _SMALLEST_SIDE:
            return read(1)
        is_wide = blur_map.quantile(0.3) > scale * _WIDE
        if rival > 0 and is_wide and read(2).gain < _WITHIN_REACH * rival:
            return None
        explained = _COARSER_LEAD * read(1).labelling.explained
        return read(2) if explained < 1 and read(2).labelling.explained > explained else read(1)

    def blur(self, gamma: float) -> RegionalBlur:
        """To be restored as large as time and the network allow."""
        found, cell = self.labelling, LABEL_CELL * self.labelling.scale
        area = cell**2 * int(self._moved.sum())
        reduction = max(self._lengths(0.8) / _LONG, math.sqrt(area / MOST_RESTORED))
        motions = found.scale * found.motions * self._moved
        return RegionalBlur(motions, self.shape, cell, None, math.ceil(reduction), gamma)

    @property
    def gain(self) -> float:
        """The decibels to expect.

        It is halved for one motion all over, since a kernel can also follow that one's bends.
        """
        if not self._full_gain or self.is_rest_sharp:
            return self._full_gain
        return (self._full_gain + self.gain_over_one_kernel) / 2

    @property
    def gain_over_one_kernel(self) -> float:
        """What is owed to the motion's changing across the picture."""
        return self._full_gain * min(1, self._variation / _VARIED)

    @cached_property
    def is_rest_sharp(self) -> bool:
        """Whether most of what is left alone needs nothing."""
        return not self.is_all_over and self.blur_map.without(self._moved).quantile(0.5) < SHOWS

    @property
    def may_be_shake(self) -> bool:
        """Whether the camera moved, and far enough for its pace to be told from softness."""
        least = reading_scale(self.shape) * PLAIN_MOTION
        return not self.is_rest_sharp and self._lengths(0.5) > least

    @property
    def is_all_over(self) -> bool:
        """As when the camera moved."""
        return self.labelling.share_of(self._moved) > _MOST_OF_FRAME

    @property
    def unread(self) -> float:
        """The share of the detail that seems to have moved, but is left alone."""
        return self.labelling.share_of(
            self._soft & ~self._moved & (self.labelling.still < _SURELY_MOVED)
        )

    @property
    def is_suspected(self) -> bool:
        """Whether a part is soft, and more likely than not has a proposed motion."""
        return self.labelling.share_of(self._soft & (self.labelling.shares > 0.5)) > _SUSPICIOUS

    def __str__(self) -> str:
        low, high = (round(self._lengths(share)) for share in (0.1, 0.9))
        size = f"{low} to {high} pixels" if high > low else f"{low} pixels"
        if not self.is_rest_sharp:
            share = self.labelling.share_of(self._moved)
            place = "across the frame" if self.is_all_over else f"in {share:.0%} of the picture"
            return f"found motion of {size} {place}"
        count = int(self.labelling.regions.max())
        number = _NUMBERS[count - 1] if count <= len(_NUMBERS) else count
        subjects = f"{number} moving subject{'s' * (count > 1)}"
        return f"found {subjects}, smeared by {size}; the rest was already sharp"

    @cached_property
    def _full_gain(self) -> float:
        """A right motion's, by the share of the blur that is explained."""
        found = self.labelling
        if not self._moved.any():
            return 0.0
        if not self.is_all_over and self._lengths(0.5) < found.scale * _SHORT:
            return 0.0
        # Squared, since a motion that is as likely wrong as right gains far less than half.
        sure = found.share_of(found.shares.square() * self._moved)
        return RIGHT_MOTION_GAIN * sure / found.share_of(self._soft | self._moved)

    @cached_property
    def _moved(self) -> Tensor:
        return self.labelling.regions > 0

    @cached_property
    def _soft(self) -> Tensor:
        soft = 1.0 * (self.blur_map.radii > SHOWS)
        return interpolate(soft[None, None], self._moved.shape, mode="area")[0, 0] > 0.5

    @property
    def _variation(self) -> float:
        """How far the motions lie from one that is common to all, over its length."""
        motions, weights = torch.complex(*self.labelling.motions[:, self._moved]), self._weights
        heading = (weights * motions.square().sgn()).sum().sgn().sqrt()
        common = heading * self._lengths(0.5) / self.labelling.scale
        gaps = torch.minimum((motions - common).abs(), (motions + common).abs())
        return float((weights * gaps).sum() / weights.sum() / common.abs())

    @cached_property
    def _weights(self) -> Tensor:
        return (self.labelling.detail * self.labelling.shares)[self._moved]

    def _lengths(self, share: float) -> float:
        """A quantile, in the picture's own pixels."""
        lengths, order = torch.hypot(*self.labelling.motions[:, self._moved]).sort()
        totals = self._weights[order].cumsum(0)
        return self.labelling.scale * float(lengths[torch.searchsorted(totals, share * totals[-1])])
