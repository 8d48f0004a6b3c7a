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
from statistics import geometric_mean
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from deblur.burst.exposure import exposed_like
from deblur.burst.frames import Frame, translation
from deblur.burst.registration import sharpness
from deblur.burst.shots import LEAST_NOISE, Shot, View, misfit_of
from deblur.diagnosis.blind import support
from deblur.diagnosis.findings import Photograph
from deblur.feasibility.kernels import moments, widths
from deblur.feasibility.operators.fourier import (
    frequency_radius,
    from_spectrum,
    power,
    to_spectrum,
)
from deblur.formation.deconvolution import Deconvolution
from deblur.formation.highlights import smoothed
from deblur.formation.neighbourhoods import box_mean
from deblur.formation.noise import RINGS, Noise, signal_share
from deblur.formation.raster import Raster, Window
from deblur.formation.tone import Curve
from deblur.ground.progress import Progress, part_of
from deblur.priors.learned import LearnedPrior
from deblur.priors.network import FEW_STEPS

POINT = 1.0
"""The widest deviation, in pixels, that a fit gives to the kernel of a sharp frame."""

_LEAST_KERNEL = 31  # Pixels of room for any shake,
_KERNEL_SHARE = 0.08  # or this share of the shorter side,
_LONGER_SHAKE = 2.2  # or so many times the sharpest frame's.
_COARSE_KERNEL, _COARSE_WINDOW = 75, 480  # The most, in pixels at each level's own scale.
_FINE_KERNEL, _FINE_WINDOW = 161, 720
_LENS_SOFTNESS = 0.6  # The deviation, in pixels, of the sharpest edge that a lens draws.
_NO_SOFTNESS = 0.1  # For a frame that needed no restoring, and so has that softness already.
_ROUGH_FITS, _ROUNDS = 3, 4
_TAPER, _NOISE_RING = 21, 9  # Pixels; and the place in `RINGS` from which residuals are noise.
_LOCAL_ROOM, _BETTER_HERE = 3, 0.9  # Pixels for a kernel to grow; and a share of its error.
_LEFT_OUT, _BETTER = 2, 0.9  # Frames in turn; and a share of the error that the mean leaves.
_KERNEL_ERROR = 0.01  # That of `Noise`, while the kernels are still being fitted.


@dataclass(frozen=True, eq=False)
class Joint:
    """What is known of each frame.

    Attributes
    ----------
    kernels
        ``(N, 1, S, S)``, on the CPU.
    errors
        What each kernel leaves unexplained, by frequency in the `view`.
    misfits
        The same as one deviation for each frame, on a full scale of 1.
    softness
        The deviation in pixels of the sharpest edge that the scene is taken to have.
    """

    frames: list[Frame]
    kernels: Tensor
    errors: list[Noise]
    view: View
    misfits: list[float]
    softness: float

    @property
    def reduction(self) -> int:
        """How many times smaller the frames were fitted."""
        return self.view.reduction

    def precision(self, index: int, shape: Sequence[int], like: Tensor) -> Tensor:
        """A frame's weight over a half spectrum, before all are scaled to sum to 1."""
        return _precision(self.errors[index], frequency_radius(shape, like) * self.reduction)

    def noise(self) -> Tensor:
        """The deviation of the fused frames' mean over channels, at each of the `RINGS`."""
        deviation = self.view.span * _combined(self.errors)
        rings = deviation.new_tensor(RINGS) * self.reduction
        return (
            self.reduction * replace(self.errors[0], deviation=deviation).at(rings) * (rings < 0.65)
        )

    def within(self, window: Window, scene: Raster) -> Self:
        """With the kernels and errors that one part of the frame shows, as under a roll."""
        view, step = replace(self.view, window=window), self.reduction
        small = support.stacked(support.resized(k, 1 / step) for k in self.kernels[:, 0])
        small = pad(small, [_LOCAL_ROOM] * 4)
        if min(map(len, window)) < 2 * step * small.shape[-1]:
            return self
        shots = [Shot.of(frame, view, k[None]) for frame, k in zip(self.frames, small, strict=True)]
        canvas = view.posed(Frame.still(scene), small[:1]).observation
        soft = smoothed(canvas, self.softness / step)
        local = [shot.fitted(soft, True).fitted(soft, True).fitted(soft) for shot in shots]
        plain, sharp = (
            smoothed(_scene_of(each, canvas, self.errors), self.softness / step)
            for each in (shots, local)
        )
        local = [shot.fitted(sharp) for shot in local]
        ratios = [
            new.error(sharp) / old.error(plain) for new, old in zip(local, shots, strict=True)
        ]
        is_better = geometric_mean(ratios) < _BETTER_HERE
        shots, sharp = (local, sharp) if is_better else (shots, plain)
        errors = _errors(shots, sharp, self.errors)
        return replace(self, kernels=_enlarged(shots), errors=errors)

    def as_in(self, index: int, frame: Frame) -> Frame:
        """`frame`, so that the scene lies where the frame at `index` shows it, and is as bright."""
        home, (down, along) = self.frames[index], moments(self.kernels[index, 0])[0].tolist()
        drift = home.homography.inverse() @ translation(-down, -along)
        return frame.moved(drift).relit(1 / home.gain, -home.offset / home.gain)


@dataclass(frozen=True, eq=False)
class Start:
    """The `scene` that was restored from the frame at `index`, on a reference of that `shape`."""

    index: int
    scene: Frame
    found: Photograph
    shape: tuple[int, int]


def estimate_jointly(frames: list[Frame], start: Start, progress: Progress) -> Joint | None:
    """None if the frames are all sharp, or if it predicts them no better than their mean does."""
    scene, found = start.scene, start.found
    shortest, own = min(start.shape), _LONGER_SHAKE * support.extent(found.kernel)
    room = min(max(_LEAST_KERNEL, _KERNEL_SHARE * shortest, own), shortest / 3)
    coarse = _view(start, math.ceil(room / _COARSE_KERNEL), _COARSE_WINDOW)
    side = int(room / coarse.reduction) | 1
    rough = _rough(frames, scene, coarse, side, part_of(progress, 0, 0.3))
    longest = coarse.reduction * max(len(kernel) for _, kernel in rough)
    reduction = min(coarse.reduction, max(*found.reductions, math.ceil(longest / _FINE_KERNEL)))
    fine = _view(start, reduction, _FINE_WINDOW)
    kernels = support.stacked(support.resized(k, coarse.reduction / reduction) for _, k in rough)
    shots = [Shot.of(frame, fine, k[None]) for (frame, _), k in zip(rough, kernels, strict=True)]
    return _refined(
        shots,
        fine.posed(scene, kernels[:1]).observation,
        _LENS_SOFTNESS if found.is_blurred else _NO_SOFTNESS,
        part_of(progress, 0.3, 0.7),
    )


def _view(start: Start, reduction: int, side: int) -> View:
    """Of the most central window that has detail enough."""
    scene, shape, step = start.scene, start.shape, 4 * reduction
    curve = Curve(table=start.found.levels.tone_table) if start.found.linear else None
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
    """Each frame, registered with the scene under its kernel; and that kernel."""
    even, found = torch.full((1, 1, side, side), side**-2.0, device="cpu"), []
    canvas = view.posed(scene, even).observation
    for frame in frames:
        shot = Shot.of(frame, view, even)
        for _ in range(2):
            for _ in range(_ROUGH_FITS):
                shot = shot.fitted(canvas, is_rough=True)
            shot = shot.registered(canvas)
        found.append(_boxed(shot.fitted(canvas, is_rough=True).fitted(canvas), scene))
        progress(len(found) / len(frames))
    return found


def _boxed(shot: Shot, scene: Frame) -> tuple[Frame, Tensor]:
    """Exposed as the scene under its kernel is; and that kernel, in the middle of a snug box."""
    kernel, step = shot.kernel[0, 0], shot.view.reduction
    frame = exposed_like(shot.frame, scene, support.resized(kernel, step), shot.view.curve)
    box = support.boxed(kernel, 3)
    shift = (moments(kernel)[0] - moments(box)[0]) * step
    return frame.moved(translation(*shift.round().tolist())), box


def _refined(shots: list[Shot], scene: Tensor, softness: float, progress: Progress) -> Joint | None:
    errors = None
    shots = [shot.fitted(scene, is_rough=True) for shot in shots]
    for done in range(_ROUNDS + 1):
        # The frames cannot tell a sharper scene from thinner kernels, and the prior overdoes it.
        if done == _ROUNDS:
            scene = smoothed(scene, softness / shots[0].view.reduction)
        for n, shot in enumerate(shots):
            shots[n] = (shot.fitted(scene).registered(scene) if done in (0, 2) else shot).fitted(
                scene
            )
        errors = _errors(shots, scene, errors)
        scene = _scene_of(shots, scene, errors) if done < _ROUNDS else scene
        progress((done + 1) / (_ROUNDS + 1))
    assert errors is not None
    are_sharp = softness == _NO_SOFTNESS and all(widths(x.kernel[0, 0])[1] < POINT for x in shots)
    if are_sharp or not _beats_the_mean(shots, scene, errors):
        return None
    view = shots[0].view
    misfits = [view.span * misfit_of(*shot.residuals(scene)) for shot in shots]
    return Joint([shot.frame for shot in shots], _enlarged(shots), errors, view, misfits, softness)


def _enlarged(shots: list[Shot]) -> Tensor:
    return support.stacked(support.resized(x.kernel[0, 0], x.view.reduction) for x in shots)


def _beats_the_mean(shots: list[Shot], scene: Tensor, errors: list[Noise]) -> bool:
    """At predicting each of the sharpest frames from the others, under a kernel fitted to each."""
    order = sorted(range(len(shots)), key=lambda n: -float(shots[n].kernel.square().sum()))
    ratios = []
    for n in order[:_LEFT_OUT]:
        rest, own = shots[:n] + shots[n + 1 :], errors[:n] + errors[n + 1 :]
        weights = torch.stack([x.known / x.frame.noise**2 + 1e-9 for x in rest])
        images = torch.stack([x.problem.observation for x in rest])
        mean = (weights * images).sum(0) / weights.sum(0)
        rivals = (
            shots[n].error(_scene_of(rest, scene, own)),
            shots[n].fitted(mean, True).fitted(mean).error(mean),
        )
        ratios.append(rivals[0] / rivals[1])
    return geometric_mean(ratios) < _BETTER


def _precision(error: Noise, radius: Tensor) -> Tensor:
    return error.at(radius)[0, 0].pow(-2)


def _combined(errors: list[Noise]) -> Tensor:
    """Coarser residuals are mostly the prior's own smoothing, which would feed on itself."""
    deviation = torch.stack([error.deviation.pow(-2) for error in errors]).sum(0).rsqrt()
    return deviation.minimum(deviation[..., _NOISE_RING, None])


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
        taper = (2 * box_mean(weight, _TAPER) - 1).relu_()
        matched += precision * problem.transfer.conj() * to_spectrum(residuals * taper)
        energy, total = energy + precision * problem.transfer_power, total + precision
    response = (energy / total).sqrt()
    observation = from_spectrum(
        response * spectrum + matched / total / response.clamp_min(1e-6), shape
    )
    deviation = _combined(errors)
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
