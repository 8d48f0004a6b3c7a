"""What a restoration hands back."""

from dataclasses import dataclass

from deblur.diagnosis.findings import Diagnosis
from deblur.formation.raster import Raster
from deblur.ground.notices import Message, Notice
from deblur.restoration.misfit import Fit


@dataclass(frozen=True, eq=False)
class Result:
    """The restored samples, their diagnosis, and what the user is told of both.

    `iterations` are those of a method that stops early, and `fit` is the check of a measurement.
    """

    image: Raster
    diagnosis: Diagnosis
    remarks: list[Message]
    warnings: list[Notice]
    iterations: int | None = None
    fit: Fit | None = None
