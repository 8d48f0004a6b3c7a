"""The size at which a given disk or line fits an image best, by its rings or stripes."""

from dataclasses import replace

from deblur.diagnosis.blind.proposers.shapes import Shape, best_size
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Photograph
from deblur.diagnosis.observation import Observation
from deblur.feasibility import kernels
from deblur.ground.notices import Kind, Notice

_TOLERANCE = 1.12  # A ratio of sizes that does little harm.
_VAGUE = (Kind.KERNEL_TOO_WIDE, Kind.KERNEL_CONTRADICTED)


def with_best_size(found: Photograph, observation: Observation, spec: object) -> Photograph:
    """If that is another than the one in `spec`, it is named, and offered as a runner-up."""
    if not (isinstance(spec, str) and kernels.is_spec(spec) and (given := Shape.parse(spec))):
        return found
    best = best_size(Survey(observation, observation.raster.whole), given)
    if best is None or 1 / _TOLERANCE < best.size / given.size < _TOLERANCE:
        return found
    what = "radius" if given.name == "defocus" else "length"
    advice = Notice(Kind.BETTER_SIZE, what=what, best=best.size, given=given.size)
    warnings = [advice, *(each for each in found.warnings if each.kind not in _VAGUE)]
    return replace(found, warnings=warnings, runners_up=[kernels.normalised(best.kernel())])
