"""The one way through: diagnose an image, then restore a window of it."""

from deblur.diagnosis.diagnose import Diagnoser, diagnose
from deblur.diagnosis.findings import Diagnosis, Measurement, Photograph
from deblur.diagnosis.given import Given
from deblur.formation.raster import Raster, Window
from deblur.ground.progress import Progress, part_of, unwatched
from deblur.restoration.measurements import MeasurementRestorer
from deblur.restoration.photographs import PhotographRestorer
from deblur.restoration.regions import RegionRestorer
from deblur.restoration.result import Result
from deblur.restoration.subproblem import Workers, in_turn
from deblur.restoration.window import Restorer

_SEARCH_SHARE, _STOPPING_SHARE = 0.5, 0.1  # Of the progress: a blind search, and counts' trial.


def restore_image(
    image: Raster,
    given: Given,
    window: Window | None = None,
    progress: Progress = unwatched,
    workers: Workers = in_turn,
    diagnoser: Diagnoser = diagnose,
) -> Result:
    """The restored `window`, by default all of the image."""
    first = _STOPPING_SHARE * given.method.stops_early
    first = _SEARCH_SHARE if not given.blur.sources else first
    diagnosis = diagnoser(image, given, part_of(progress, 0, first))
    restorer = restorer_of(image, diagnosis, given)
    return restorer.restored(window or image.whole, part_of(progress, first, 1 - first), workers)


def restorer_of(
    image: Raster, diagnosis: Diagnosis, given: Given
) -> Restorer[Photograph] | Restorer[Measurement]:
    """The second stage, for that kind of diagnosis."""
    if isinstance(diagnosis, Photograph):
        kind = PhotographRestorer if diagnosis.regions is None else RegionRestorer
        return kind(diagnosis.marked(image), diagnosis, given)
    return MeasurementRestorer(diagnosis.marked(image), diagnosis, given)
