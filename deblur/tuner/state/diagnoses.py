"""The diagnoses of an open file, and a stand-in for one that is not yet made."""

from collections.abc import Hashable
from dataclasses import dataclass
from threading import Lock

from cachetools import LRUCache

from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Diagnosis
from deblur.image import InputImage
from deblur.options import Options
from deblur.progress import Progress
from deblur.tuner.state.choices import Choices
from deblur.tuner.state.provisional import with_blur, with_mask

_KEPT = 64


@dataclass(frozen=True)
class Request:
    """Choices, for one page or for the pages of one volume."""

    choices: Choices
    pages: tuple[int, ...]
    is_measurement: bool

    @property
    def diagnosis_key(self) -> Hashable:
        """What its diagnosis depends on."""
        options = self.choices.options
        model = options.uses_richardson_lucy(self.is_measurement), self.is_measurement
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

    def exact(
        self, request: Request, image: InputImage, options: Options, progress: Progress
    ) -> Diagnosis:
        """The one that ``deblur restore`` would make."""
        with self._lock:
            known = self._known.get(key := _key(request, image, options))
        found = known or diagnose(image, options, progress)
        with self._lock:
            self._known[key] = found
            self._latest[_reuse_key(image, options)] = _blur(request, image), found
        return found

    def provisional(
        self, request: Request, image: InputImage, options: Options, progress: Progress
    ) -> Diagnosis:
        """That, if it is known; or at once, the latest of a like image with the new blur in it."""
        with self._lock:
            if known := self._known.get(_key(request, image, options)):
                return known
            blur, latest = self._latest.get(_reuse_key(image, options)) or (None, None)
        if latest is not None and blur != _blur(request, image):
            latest = with_blur(latest, image, options)
        if latest is None:
            raise NoDiagnosisYetError
        return with_mask(latest, image.raster, options)


def _key(request: Request, image: InputImage, options: Options) -> Hashable:
    """A series gives its frames a gain and a count that the request does not hold."""
    return request.diagnosis_key, image.page, image.channel, options.gain, options.iterations


def _reuse_key(image: InputImage, options: Options) -> Hashable:
    model = (
        options.is_poisson,
        options.uses_richardson_lucy(image.is_measurement),
        image.is_measurement,
        image.is_volume,
    )
    return model, image.channel, tuple(image.raster.samples.shape)


def _blur(request: Request, image: InputImage) -> Hashable:
    options = request.choices.options
    return options.kernel, options.region, options.force, image.page
