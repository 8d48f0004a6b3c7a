"""How far an image bears out its kernel, and what a restoration should therefore assume."""

import math
from dataclasses import dataclass, replace

import torch

from deblur.diagnosis.psf.likelihood import SCALES, KernelFit, fit_kernel, floor_shape
from deblur.diagnosis.psf.trial import Trial
from deblur.formation.noise import RINGS, Noise, amplitude_gain
from deblur.ground.notices import Kind, Notice

# The prior against a narrower kernel, in nats for each frequency: for any, and for each e-fold.
_NARROWING_COST, _COST_PER_E_FOLD = 0.002, 0.012
_WORTH_A_WARNING = 0.85  # Of the kernel's size.
_LEAST_MATCH = 0.5  # A kernel that fits only below this size has not matched; it has vanished.
_UPSIDE_DOWN = 0.94  # The turned kernel's normalised sparsity over the given one's.
_UPSIDE_DOWN_SCALE = 0.3  # The share of its size at which such a kernel does little harm.

# With less kernel error assumed, edges cast ghosts; with more, a prior washes out contrast.
_CAMERA_ERROR = 0.008  # No real camera's kernel is exact, though its spectrum may not show that.
_ERROR_PER_NOISE = 2.0  # A clean image would show a larger error than this, so has none.
_NO_NOISE = 0.001  # As a share of the range; a noiseless scene leaks this much into the estimate.
_MOST_ERROR = 0.035
_CHANCE_ERROR = 0.05  # An exact kernel may be fitted with this ε.
_ERROR_SHARE = 0.15  # Of the fitted error: the windows are the busiest, and `Noise` weights it up.
_FLOOR_WEIGHT = 3.0  # The floor gathers in busy parts, so it harms more than even noise would.
_MOST_FLOOR = 0.008  # As a share of the range; noise above this shows by itself.


@dataclass(frozen=True)
class Validation:
    """The share of the kernel's size to use; one channel's errors; and the trial's reduction."""

    scale: float
    kernel_error: float
    floor: float
    reduction: int
    warnings: list[Notice]

    def added_to(self, noise: Noise, channels: int) -> Noise:
        """For the full-size image. The luminance of so many channels has √channels the error."""
        shape = floor_shape(self.reduction * noise.deviation.new_tensor(RINGS)).sqrt()
        noise = replace(noise, deviation=noise.deviation.maximum(self.floor * shape))
        return noise.with_kernel_error(self.kernel_error * math.sqrt(channels))


def validate(trial: Trial, linear: bool, is_camera: bool, is_doubted: bool) -> Validation:
    """At the most probable scale. An image that no camera took has no floor, and no usual error.

    If the kernel `is_doubted`, the verifier catches a gross mistake, so only small ones are sought.
    """
    scales = SCALES[:2] if is_doubted else SCALES
    fits = fit_kernel(trial.restore(linear).blurred, trial.kernel, trial.noise, scales)
    fit = min(fits, key=_posterior)
    scale, kind = fit.scale, None
    if scale < _WORTH_A_WARNING:
        kind = Kind.KERNEL_TOO_WIDE if scale > _LEAST_MATCH else Kind.KERNEL_CONTRADICTED
    elif not is_doubted and _is_upside_down(trial, linear):
        scale, kind = _UPSIDE_DOWN_SCALE, Kind.KERNEL_UPSIDE_DOWN
    fitted = _ERROR_SHARE * max(0, fit.error - _CHANCE_ERROR) * fit.amplitude
    fitted /= amplitude_gain(trial.reduction)
    noise = max(0, float(trial.noise.level_under(trial.kernel)) - _NO_NOISE)
    usual = min(_CAMERA_ERROR, _ERROR_PER_NOISE * noise)
    error = math.hypot(fitted, usual * (is_camera and not trial.white))
    floor = min(_FLOOR_WEIGHT * fit.floor * trial.reduction, _MOST_FLOOR) * is_camera
    warnings = [Notice(kind, scale=scale)] if kind else []
    return Validation(scale, min(_MOST_ERROR, error), floor, trial.reduction, warnings)


def _posterior(fit: KernelFit) -> float:
    return fit.cost + _NARROWING_COST * (fit.scale < 1) - _COST_PER_E_FOLD * math.log(fit.scale)


def _is_upside_down(trial: Trial, linear: bool) -> bool:
    """No spectrum shows this mistake, which is that of correlating instead of convolving."""
    turned = trial.kernel.flip(0, 1)
    if torch.allclose(turned, trial.kernel, atol=0.05 * float(turned.max())):
        return False
    own, other = trial.restore(linear), replace(trial, kernel=turned).restore(linear)
    is_sparser = other.normalised_sparsity < _UPSIDE_DOWN * own.normalised_sparsity
    return is_sparser and other.hyper_laplacian_cost < own.hyper_laplacian_cost
