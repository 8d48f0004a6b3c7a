"""The frames of a time series share one gain and one count of iterations, so as to compare."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from deblur.diagnosis.diagnose import diagnose
from deblur.image import InputImage
from deblur.options import Options
from deblur.progress import unwatched
from deblur.restoration.pipeline import Diagnoser
from deblur.restoration.recipe import iterations_for

_SURVEYED = 5  # Frames.
_SURVEYED_PIXELS, _THUMBNAIL = 250_000, 24
_ALIKE = 0.5  # The correlation between frames that show one scene.


@dataclass(frozen=True)
class Series:
    """What its frames share; None for what was given, or is not shared."""

    gain: float | None = None
    iterations: int | None = None

    @classmethod
    def of(
        cls,
        frame: Callable[[int], tuple[InputImage, Options]],
        count: int,
        diagnoser: Diagnoser = diagnose,
        is_stated: bool = False,
    ) -> Self:
        """As the richest of so many frames has them.

        Unless a file has stated that they are a series, they are one only if they show one scene.
        """
        if count < 2:
            return cls()
        first, options = frame(0)
        is_known = options.gain is not None or options.noise_deviation is not None
        wants_gain = options.is_counted(first.is_measurement) and not is_known
        wants_count = (
            options.uses_richardson_lucy(first.is_measurement) and options.iterations is None
        )
        if not (wants_gain or wants_count):
            return cls()
        surveyed = sorted({round(n * (count - 1) / (_SURVEYED - 1)) for n in range(_SURVEYED)})
        thumbnails = torch.stack([_thumbnail(frame(n)[0]) for n in surveyed])
        richest = int(thumbnails.std(1).argmax())
        if not (is_stated or (thumbnails.corrcoef()[richest] > _ALIKE).double().mean() > 0.5):
            return cls()
        found = diagnoser(*frame(surveyed[richest]), unwatched)
        if found.photons is None or not found.is_blurred:
            return cls()
        iterations = iterations_for(found, options) if wants_count else None
        return cls(found.photons.gain if wants_gain else None, iterations)

    def applied(self, options: Options) -> Options:
        """Those of one frame."""
        return replace(options, **{name: x for name, x in asdict(self).items() if x is not None})


def _thumbnail(image: InputImage) -> Tensor:
    raster = image.raster
    plan = raster.read(raster.survey(_SURVEYED_PIXELS)).mean(0, keepdim=True).cpu()
    return adaptive_avg_pool2d(plan.double(), _THUMBNAIL).flatten()
