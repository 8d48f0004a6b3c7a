"""The one way through: diagnose an image, then restore a window of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from deblur.diagnosis.diagnose import diagnose
from deblur.diagnosis.findings import Diagnosis
from deblur.diagnosis.psf.given import GivenBlur
from deblur.image import InputImage
from deblur.notices import Kind, Message, Notice
from deblur.options import Options
from deblur.priors.learned import LearnedPrior
from deblur.priors.positive.richardson_lucy import RichardsonLucy
from deblur.progress import Progress, part_of, unwatched
from deblur.raster import Raster, Window
from deblur.restoration.methods import is_prior_ignored, method_for
from deblur.restoration.misfit import Fit
from deblur.restoration.recipe import iterations_for, reductions_for
from deblur.restoration.subproblem import Workers, in_turn
from deblur.restoration.window import restore_window

Diagnoser = Callable[[InputImage, Options, Progress], Diagnosis]
"""`diagnose`, or something that remembers what it gave."""

_SEARCH_SHARE, _STOPPING_SHARE = 0.5, 0.1  # Of the progress: a blind search, and counts' trial.


@dataclass(frozen=True, eq=False)
class Findings:
    """A diagnosis, and what the user is told of it and of its restoration."""

    diagnosis: Diagnosis
    remarks: list[Message]
    warnings: list[Notice]
    iterations: int | None = None
    fit: Fit | None = None


def restore_image(
    image: InputImage,
    options: Options,
    window: Window | None = None,
    progress: Progress = unwatched,
    workers: Workers = in_turn,
    diagnoser: Diagnoser = diagnose,
) -> tuple[Raster, Findings]:
    """The restored `window`, by default all of the image."""
    # A mistake in the method must not wait for the diagnosis.
    method_for(options, image.is_measurement, image.is_volume)
    first = _SEARCH_SHARE if options.is_blind else _STOPPING_SHARE * image.is_measurement
    diagnosis = diagnoser(image, options, part_of(progress, 0, first))
    result, losses, fit = restore_window(
        image.raster, diagnosis, options, window, part_of(progress, first, 1 - first), workers
    )
    findings = findings_of(diagnosis, options)
    findings.warnings.extend(losses)
    findings.remarks.extend([str(fit)] if fit else [])
    return result, replace(findings, fit=fit)


def findings_of(diagnosis: Diagnosis, options: Options) -> Findings:
    """With what depends on the method, of which a diagnosis knows nothing."""
    method, remarks = (
        method_for(options, diagnosis.is_measurement, diagnosis.is_volume),
        [*diagnosis.remarks],
    )
    warnings = [*GivenBlur.of(options).warnings, *diagnosis.warnings]
    if (reduction := min(reductions_for(diagnosis, method))) > 1:
        remarks.append(f"worked at 1/{reduction} size")
    iterations = None
    if isinstance(method, RichardsonLucy) and diagnosis.is_blurred:
        iterations = iterations_for(diagnosis, options)
        limit = " (the limit)" * (diagnosis.hit_iteration_limit and options.effort != "quick")
        remarks.append(f"{iterations} iterations{limit}")
    if isinstance(method, LearnedPrior) and diagnosis.has_point_sources:
        warnings.append(Notice(Kind.STARS_UNDER_LEARNED_PRIOR))
    if is_prior_ignored(options):
        warnings.append(Notice(Kind.PRIOR_IGNORED))
    return Findings(diagnosis, remarks, warnings, iterations)
