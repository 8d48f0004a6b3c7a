"""The diagnoses of an open file, and a stand-in for one that is not yet made."""

from collections.abc import Hashable
from dataclasses import dataclass
from threading import Lock

from cachetools import LRUCache

from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Diagnosis
from deblur.diagnosis.given import Given
from deblur.formation.raster import Raster
from deblur.ground.progress import Progress
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.provisional import with_blur, with_mask

_KEPT = 64


@dataclass(frozen=True)
class Request:
    """Choices, for one page or for the pages of one volume."""

    choices: Choices
    pages: tuple[int, ...]
    is_measurement: bool
    stops_early: bool

    @property
    def diagnosis_key(self) -> Hashable:
        """What its diagnosis depends on."""
        options = self.choices.options
        model = self.stops_early, self.is_measurement
        given = tuple(options.non_defaults("diagnosis").items())
        return given, model, options.is_trusted, self.choices.strokes


class NoDiagnosisYetError(Exception):
    """No earlier diagnosis can stand in."""


class Diagnoses:
    """With a request filled in, `exact` and `provisional` are each a `Diagnoser`."""

    def __init__(self) -> None:
        self._known = LRUCache[Hashable, Diagnosis](_KEPT)
        self._latest = LRUCache[Hashable, tuple[Hashable, Diagnosis]](_KEPT)
        self._lock = Lock()

    def exact(self, request: Request, image: Raster, given: Given, progress: Progress) -> Diagnosis:
        """The one that ``deblur restore`` would make."""
        with self._lock:
            known = self._known.get(key := _key(request, image, given))
        found = known or diagnose(image, given, progress)
        with self._lock:
            self._known[key] = found
            self._latest[_reuse_key(image, given)] = _blur(request, image), found
        return found

    def provisional(
        self, request: Request, image: Raster, given: Given, progress: Progress
    ) -> Diagnosis:
        """That, if it is known; or at once, the latest of a like image with the new blur in it."""
        with self._lock:
            if known := self._known.get(_key(request, image, given)):
                return known
            blur, latest = self._latest.get(_reuse_key(image, given)) or (None, None)
        if latest is not None and blur != _blur(request, image):
            latest = with_blur(latest, image, given)
        if latest is None:
            raise NoDiagnosisYetError
        return with_mask(latest, image, given)


def _key(request: Request, image: Raster, given: Given) -> Hashable:
    """A series gives its frames a gain and a count that the request does not hold."""
    return request.diagnosis_key, image.page, image.channel, given.gain, given.iterations


def _reuse_key(image: Raster, given: Given) -> Hashable:
    model = given.options.is_poisson, given.method.stops_early, given.is_measurement
    return model, image.is_volume, image.channel, tuple(image.samples.shape)


def _blur(request: Request, image: Raster) -> Hashable:
    options = request.choices.options
    return options.kernel, options.region, options.force, image.page
