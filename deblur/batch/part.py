"""As much of a file as gets one diagnosis."""

from collections.abc import Callable
from dataclasses import dataclass

from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Diagnosis
from deblur.files.page import Samples
from deblur.raster import Raster
from deblur.settings import Settings


@dataclass(frozen=True, eq=False)
class Part:
    """A page, or one `channel` of a page or of the volume that starts there."""

    page: int
    channel: int
    source: Raster
    settings: Settings
    alpha: Samples | None
    progress: Callable[[float], object]

    def diagnosed(self) -> Diagnosis:
        """Afresh."""
        return diagnose(self.source, self.settings, self.alpha, self.progress)


Examiner = Callable[[Part], Diagnosis]
"""Gives a part's diagnosis, which it may have kept from before."""
