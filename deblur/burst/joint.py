"""Estimate the scene and every frame's kernel together, on one window of the burst.

The scene is restored from all frames at once, and each kernel is then fitted to it, as in Šroubek
and Milanfar (2012). Frames with kernels Kᵢ, and weights wᵢ(f) that are inverse to their errors'
power and sum to 1, say exactly what one frame would whose kernel is G = √Σwᵢ|Kᵢ|² and whose
spectrum is Σwᵢ·conj(Kᵢ)·Yᵢ / G. So the priors need no change.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from deblur.burst.frames import Frame
from deblur.burst.movement import local_mean
from deblur.burst.registration import exposed_like, scaling, sharpness
from deblur.burst.shots import LEAST_NOISE, Shot, View, misfit_of
from deblur.diagnosis.blind import support
from deblur.diagnosis.findings import Photograph
from deblur.feasibility.kernels import moments
from deblur.feasibility.operators.fourier import (
    frequency_radius,
    from_spectrum,
    power,
    to_spectrum,
)
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.highlights import smoothed
from deblur.formation.noise import RINGS, Noise, signal_share
from deblur.formation.raster import Window
from deblur.formation.tone import Curve
from deblur.ground.progress import Progress, part_of
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEW_STEPS

_LEAST_KERNEL = 31  # Pixels of room for any shake,
_KERNEL_SHARE = 0.08  # or this share of the shorter side,
_LONGER_SHAKE = 2.2  # or so many times the sharpest frame's.
_COARSE_KERNEL, _COARSE_WINDOW = 75, 480  # The most, in pixels at each level's own scale.
_FINE_KERNEL, _FINE_WINDOW = 161, 720
_LENS_SOFTNESS = 0.6  # The deviation, in pixels, of the sharpest edge that a lens draws.
_ROUGH_FITS, _ROUNDS = 3, 4
_TAPER, _NOISE_RING = 21, 9  # Pixels; and the place in `RINGS` from which residuals are noise.
_KERNEL_ERROR = 0.01  # That of `Noise`, while the kernels are still being fitted.


@dataclass(frozen=True, eq=False)
class Joint:
    """What is known of each frame.

    Attributes
    ----------
    kernels
        ``(N, 1, S, S)``, on the CPU.
    errors
        What each kernel leaves unexplained, by frequency on an image `reduction` times smaller.
    misfits
        The same as one deviation for each frame, on a full scale of 1.
    curve
        The tone curve, if it was linear light that was blurred.
    """

    frames: list[Frame]
    kernels: Tensor
    errors: list[Noise]
    reduction: int
    misfits: list[float]
    curve: Curve | None

    def precision(self, index: int, shape: Sequence[int], like: Tensor) -> Tensor:
        """A frame's weight over a half spectrum, before all are scaled to sum to 1."""
        return _precision(self.errors[index], frequency_radius(shape, like) * self.reduction)

    def as_in(self, index: int, frame: Frame) -> Frame:
        """`frame`, so that the scene lies where the frame at `index` shows it, and is as bright."""
        home, (down, along) = self.frames[index], moments(self.kernels[index, 0])[0].tolist()
        drift = home.homography.inverse() @ scaling(1, -down, -along)
        return frame.moved(drift).relit(1 / home.gain, -home.offset / home.gain)


def estimate_jointly(
    frames: list[Frame], scene: Frame, found: Photograph, progress: Progress
) -> Joint:
    """From the `scene` that was restored from the sharpest frame, and what was `found` of that."""
    curve = Curve(table=found.levels.tone_table) if found.linear else None
    shortest = min(scene.raster.shape)
    room = max(
        _LEAST_KERNEL, _KERNEL_SHARE * shortest, _LONGER_SHAKE * support.extent(found.kernel)
    )
    room = min(room, shortest / 3)
    coarse = _view(scene, math.ceil(room / _COARSE_KERNEL), _COARSE_WINDOW, curve)
    rough = _rough(
        frames, scene, coarse, int(room / coarse.reduction) | 1, part_of(progress, 0, 0.3)
    )
    longest = coarse.reduction * max(len(kernel) for _, kernel in rough)
    reduction = min(coarse.reduction, max(*found.reductions, math.ceil(longest / _FINE_KERNEL)))
    fine = _view(scene, reduction, _FINE_WINDOW, curve)
    kernels = support.stacked(support.resized(k, coarse.reduction / reduction) for _, k in rough)
    shots = [Shot.of(frame, fine, k[None]) for (frame, _), k in zip(rough, kernels, strict=True)]
    return _refined(shots, fine.posed(scene, kernels[:1]).observation, part_of(progress, 0.3, 0.7))


def _view(scene: Frame, reduction: int, side: int, curve: Curve | None) -> View:
    """Of the most central window that has detail enough."""
    shape, step = scene.raster.shape, 4 * reduction
    lengths = [min(side, length // reduction) * reduction for length in shape]
    rows, columns = (
        dict.fromkeys(range((n - m) * place // 2, (n - m) * place // 2 + m) for place in (1, 0, 2))
        for n, m in zip(shape, lengths, strict=True)
    )
    windows: list[Window] = [(row, column) for row in rows for column in columns]
    greys = [scene.read(window, min(step, min(lengths) // 8))[0].mean(0) for window in windows]
    details = list(map(sharpness, greys))
    best = next(n for n, detail in enumerate(details) if not detail < max(details) / 2)
    black, white = float(greys[best].min()), float(greys[best].max())
    return View(windows[best], reduction, black, (white - black) or 1.0, curve)


def _rough(
    frames: list[Frame], scene: Frame, view: View, side: int, progress: Progress
) -> list[tuple[Frame, Tensor]]:
    """Each frame, registered and exposed as the scene under its kernel is; and that kernel."""
    even, found = torch.full((1, 1, side, side), side**-2.0, device="cpu"), []
    canvas = view.posed(scene, even).observation
    for frame in frames:
        shot = Shot.of(frame, view, even)
        for _ in range(2):
            for _ in range(_ROUGH_FITS):
                shot = shot.fitted(canvas, is_rough=True)
            shot = shot.registered(canvas)
        shot = shot.fitted(canvas, is_rough=True).fitted(canvas)
        kernel, frame = (
            shot.kernel[0, 0],
            exposed_like(
                shot.frame, scene, support.resized(shot.kernel[0, 0], view.reduction), view.curve
            ),
        )
        box = support.boxed(kernel, 3)
        shift = (moments(kernel)[0] - moments(box)[0]) * view.reduction
        found.append((frame.moved(scaling(1, *shift.round().tolist())), box))
        progress(len(found) / len(frames))
    return found


def _refined(shots: list[Shot], scene: Tensor, progress: Progress) -> Joint:
    errors = None
    shots = [shot.fitted(scene, is_rough=True) for shot in shots]
    for done in range(_ROUNDS + 1):
        # The frames cannot tell a sharper scene from thinner kernels, and the prior overdoes it.
        if done == _ROUNDS:
            scene = smoothed(scene, _LENS_SOFTNESS / shots[0].view.reduction)
        for n, shot in enumerate(shots):
            shots[n] = (shot.fitted(scene).registered(scene) if done in (0, 2) else shot).fitted(
                scene
            )
        errors = _errors(shots, scene, errors)
        scene = _scene_of(shots, scene, errors) if done < _ROUNDS else scene
        progress((done + 1) / (_ROUNDS + 1))
    assert errors is not None
    view = shots[0].view
    kernels = support.stacked(support.resized(shot.kernel[0, 0], view.reduction) for shot in shots)
    misfits = [view.span * misfit_of(*shot.residuals(scene)) for shot in shots]
    return Joint(
        [shot.frame for shot in shots], kernels, errors, view.reduction, misfits, view.curve
    )


def _precision(error: Noise, radius: Tensor) -> Tensor:
    return error.at(radius)[0, 0].pow(-2)


def _errors(shots: list[Shot], scene: Tensor, former: list[Noise] | None) -> list[Noise]:
    """The spectra of the residuals, each enlarged by the share that the scene has absorbed.

    That share is the frame's leverage under the `former` errors. Without it, the frame with the
    most weight would fit best, and so gain more.
    """
    shape = scene.shape[2:]
    radius = frequency_radius(shape, scene)
    rings = (2 * (radius / RINGS[0]).log2()).round().clamp(0, len(RINGS) - 1).long().flatten().cpu()

    def by_ring(values: Tensor) -> Tensor:
        sums = torch.bincount(rings, values.flatten().cpu().double(), len(RINGS))
        return sums / torch.bincount(rings, minlength=len(RINGS)).clamp_min(1)

    if former is not None:
        total = sum(
            _precision(e, radius) * s.problem.transfer_power
            for s, e in zip(shots, former, strict=True)
        )
        assert isinstance(total, Tensor)
        gain = signal_share(Noise.white(1.0), total, shape) / total.clamp_min(1e-12)
    deviations = []
    for n, shot in enumerate(shots):
        residuals, weight = replace(shot, problem=shot.still(scene)).residuals(scene)
        powers = by_ring(power(to_spectrum(residuals))) / max(1.0, float(weight.sum()))
        if former is not None:
            leverage = gain * _precision(former[n], radius) * shot.problem.transfer_power
            powers /= by_ring(1 - leverage).clamp_min(0.05)
        deviation = (
            powers.sqrt().clamp_min(LEAST_NOISE) if weight.any() else torch.ones_like(powers)
        )
        deviations.append(deviation)
    if former is None:  # The scene came from one frame, whose residuals therefore say nothing.
        second = torch.stack(deviations).kthvalue(2, 0).values
        deviations = [each.maximum(second) for each in deviations]
    return [Noise(each[None, None], each.new_zeros(1)) for each in deviations]


def _scene_of(shots: list[Shot], scene: Tensor, errors: list[Noise]) -> Tensor:
    shape, spectrum = scene.shape[2:], to_spectrum(scene)
    radius = frequency_radius(shape, scene)
    matched, energy, total = (
        torch.zeros_like(spectrum),
        torch.zeros_like(radius),
        torch.zeros_like(radius),
    )
    for shot, error in zip(shots, errors, strict=True):
        problem, precision = shot.problem, _precision(error, radius)
        residuals, weight = replace(shot, problem=shot.still(scene)).residuals(scene)
        # A step where the evidence ends would ring through the scene.
        taper = (2 * local_mean(weight, _TAPER) - 1).relu_()
        matched += precision * problem.transfer.conj() * to_spectrum(residuals * taper)
        energy, total = energy + precision * problem.transfer_power, total + precision
    response = (energy / total).sqrt()
    observation = from_spectrum(
        response * spectrum + matched / total / response.clamp_min(1e-6), shape
    )
    deviation = sum(error.deviation.pow(-2) for error in errors) ** -0.5
    # Coarser residuals are mostly the prior's own smoothing, which would feed on itself.
    deviation = deviation.minimum(deviation[..., _NOISE_RING, None])
    noise = replace(errors[0], deviation=deviation).with_kernel_error(_KERNEL_ERROR)
    fused = Deconvolution(
        observation,
        response + 0j,
        noise.under(response.square(), shape),
        None,
        None,
        shots[0].problem.frame,
    )
    return deque(LearnedPrior(steps=FEW_STEPS).iterate_from(fused, scene), 1)[0]
